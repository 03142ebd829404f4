"""Home Assistant's core with MQTT and the recorder alone, in its own Python.

Arguments: a folder, the port for its HTTP, and the JSON that a user would type into the MQTT form.
It prints each state of each sensor as a line of JSON, until its input is closed.
"""

import asyncio
import json
import logging
import socket
import sys

from loopback_only import keep_to_loopback

keep_to_loopback()

from homeassistant import auth, bootstrap, config_entries, core, loader  # noqa: E402
from homeassistant.components.network import util as network  # noqa: E402
from homeassistant.helpers import device_registry, entity_registry, recorder  # noqa: E402
from homeassistant.setup import async_setup_component  # noqa: E402

# It would find its own address by aiming a socket at a public one.
network.async_get_source_ip = lambda target: "127.0.0.1"
# Its MQTT client would bind to every address before it dials.
_dial = socket.create_connection
socket.create_connection = lambda to, timeout, source_address: _dial(to, timeout, ("127.0.0.1", 0))


async def main(folder, port, broker):
    hass = core.HomeAssistant(folder)
    try:
        await run(hass, port, broker)
    finally:
        await hass.async_stop(force=True)


async def run(hass, port, broker):
    hass.config.skip_pip = True
    hass.config.set_time_zone("Europe/Copenhagen")
    loader.async_setup(hass)
    config = {"http": {"server_host": "127.0.0.1", "server_port": port}, "recorder": {}}
    hass.config_entries = config_entries.ConfigEntries(hass, config)
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    recorder.async_initialize_recorder(hass)
    for name in ("homeassistant", "http", "recorder"):
        assert await async_setup_component(hass, name, config), name

    @core.callback
    def report(event):
        if (state := event.data["new_state"]) and state.domain == "sensor":
            entity = entity_registry.async_get(hass).async_get(state.entity_id)
            device = device_registry.async_get(hass).async_get(entity.device_id)
            seen = {"entity": state.entity_id, "device": device.name, "state": state.state}
            print(json.dumps(seen | {"attributes": state.attributes}), flush=True)

    hass.bus.async_listen("state_changed", report)
    await hass.async_start()
    form = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
    result = await hass.config_entries.flow.async_configure(form["flow_id"], broker)
    assert result["type"] == "create_entry", result
    assert result["result"].state is config_entries.ConfigEntryState.LOADED, result
    await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    asyncio.run(main(sys.argv[1], int(sys.argv[2]), json.loads(sys.argv[3])))
