"""Run by the peers' Python: both stock clients read prices, before and after a command."""

import asyncio
import json
import subprocess
import sys
import threading

import toadr3
from openadr3_client import VenClient

options = json.loads(sys.argv[1])
url, name, password = options["url"], options["name"], options["password"]


def last_price(event):
    return float(event.intervals[-1].payloads[0].values[0])


async def by_toadr3():
    login = toadr3.OAuthScopeConfig(
        token_url=f"{url}/auth/token",
        grant_type="client_credentials",
        scope="read_all",
        client_id=name,
        client_secret=password,
    )
    async with toadr3.ToadrClient(url, login) as client:
        (program,) = await client.get_programs()
        return [*map(last_price, await client.get_events(program_id=program.id))]


def read(ven):
    return {
        "oa3": [*map(last_price, ven.poll_events("ecogrid"))],
        "toadr3": asyncio.run(by_toadr3()),
    }


with VenClient(url=url, client_id=name, client_secret=password, discovery="never") as ven:
    ven.register(name)
    connected, granted = threading.Event(), threading.Semaphore(0)
    channel = ven.add_mqtt(ven.get_mqtt_broker_uris()[0], on_connect=connected.set)
    channel.start()
    assert connected.wait(60)
    # The client has no way of its own to wait for a subscription.
    channel._conn._client.mqttc.on_subscribe = lambda *_: granted.release()
    for _ in ven.subscribe(["ecogrid"], ["EVENT"], ["UPDATE"], channel):
        assert granted.acquire(timeout=60)
    before = read(ven)
    subprocess.run(options["command"], check=True, stdout=subprocess.DEVNULL)
    heard = channel.await_messages(1, timeout=60)[0].payload
    seen = {
        "before": before,
        "after": read(ven),
        "heard": [heard.operation, last_price(heard.object)],
    }
print(json.dumps(seen))
