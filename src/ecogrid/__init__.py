"""Electricity price experiments on real households.

Optimizers use `Subscriber` or `Verifier`; operators and researchers use `Market`.
Every kind of error is in `ecogrid.exceptions`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "Access",
    "AsyncSubscriber",
    "EcoGridError",
    "Event",
    "EventsDropped",
    "ForecastChanged",
    "InputError",
    "Layer",
    "LinkLost",
    "LinkRestored",
    "Market",
    "Membership",
    "MembershipBehind",
    "MembershipExpired",
    "MembershipRestored",
    "MessageRefused",
    "PortfolioChanged",
    "Price",
    "PriceChanged",
    "PriceUnknown",
    "StateNotSaved",
    "Stream",
    "StreamSwitched",
    "Subscriber",
    "Trust",
    "VerificationError",
    "Verifier",
    "__version__",
]

if TYPE_CHECKING:
    from ecogrid.client.async_subscriber import AsyncSubscriber
    from ecogrid.client.events import (
        Event,
        EventsDropped,
        ForecastChanged,
        LinkLost,
        LinkRestored,
        MembershipBehind,
        MembershipExpired,
        MembershipRestored,
        MessageRefused,
        PortfolioChanged,
        PriceChanged,
        PriceUnknown,
        StateNotSaved,
        StreamSwitched,
    )
    from ecogrid.client.subscriber import Subscriber
    from ecogrid.client.verifier import Verifier
    from ecogrid.errors import EcoGridError, InputError
    from ecogrid.market.market import Market
    from ecogrid.model.membership import Membership
    from ecogrid.model.prices import Layer, Price
    from ecogrid.model.streams import Stream
    from ecogrid.transport.access import Access
    from ecogrid.wire.errors import VerificationError
    from ecogrid.wire.trust import Trust

    __version__: str
else:
    _MODULES = {
        "Access": "transport.access",
        "AsyncSubscriber": "client.async_subscriber",
        "EcoGridError": "errors",
        "InputError": "errors",
        "Layer": "model.prices",
        "Market": "market.market",
        "Membership": "model.membership",
        "Price": "model.prices",
        "Stream": "model.streams",
        "Subscriber": "client.subscriber",
        "Trust": "wire.trust",
        "VerificationError": "wire.errors",
        "Verifier": "client.verifier",
    }
    _PACKAGES = {"client", "clock", "errors", "model", "transport", "wire"}

    def __getattr__(name: str) -> object:
        """Load each name on first use, so that a program pays only for what it needs."""
        if name == "__version__":
            from importlib.metadata import version

            return version("ecogrid")
        if name in _PACKAGES:  # `import ecogrid` is enough to reach `ecogrid.wire.errors`.
            import_module("ecogrid.client.subscriber")
            return import_module(f"ecogrid.{name}")
        if name not in __all__:
            raise AttributeError(f"module 'ecogrid' has no attribute {name!r}")
        module = import_module(f"ecogrid.{_MODULES.get(name, 'client.events')}")
        return globals().setdefault(name, getattr(module, name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
