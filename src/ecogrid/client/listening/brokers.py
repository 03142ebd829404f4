"""From a broker's announced URL to what is dialled, and with whose login."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ecogrid.errors import InputError
from ecogrid.transport.access import Access
from ecogrid.transport.urls import BrokerAddress, parse_broker_url

_Place = tuple[str, int, str]


@dataclass(frozen=True, slots=True)
class Broker:
    url: str = field(repr=False)
    """As it was written, so possibly with a password."""
    access: Access
    address: BrokerAddress

    @property
    def name(self) -> str:
        return str(self.address)


class Brokers:
    """The brokers that the caller named, and the rule for all others.

    A login is only ever used with the very URL that it was given for. An announced URL that
    shares a node with that one is reached through it, so that neither a longer `failover:` list
    nor a scheme without TLS can lead the login anywhere else.
    """

    def __init__(
        self, url: str, access: Access, logins: Mapping[str, Access], url_map: Mapping[str, str]
    ) -> None:
        self.home = _broker(url, access)
        self._named = [self.home, *(_broker(*login) for login in logins.items())]
        self._anonymous = Access(ca_file=access.ca_file)
        self._exact = {announced: self._with_login(to) for announced, to in url_map.items()}
        self._mapped = [(_places_if_any(announced), to) for announced, to in self._exact.items()]

    def find(self, announced: str) -> Broker:
        """Raises `InputError` for a URL that is neither mapped nor one that we can dial."""
        if announced in self._exact:
            return self._exact[announced]
        places = _places(parse_broker_url(announced))
        mapped = next((broker for known, broker in self._mapped if known & places), None)
        return mapped or self._with_login(announced)

    def _with_login(self, url: str) -> Broker:
        stranger = _broker(url, self._anonymous)
        places = _places(stranger.address)
        return next((each for each in self._named if _places(each.address) & places), stranger)


def _broker(url: str, access: Access) -> Broker:
    if not isinstance(url, str):
        raise InputError("A broker's URL is a text, such as mqtt://127.0.0.1:1883.")
    if not isinstance(access, Access):
        raise InputError("A login is an Access, as in {url: Access(username, password)}.")
    return Broker(url, access, parse_broker_url(url))


def _places(address: BrokerAddress) -> set[_Place]:
    return {
        ("127.0.0.1" if n.host == "localhost" else n.host.rstrip("."), n.port, n.virtual_host)
        for n in address.urls
    }


def _places_if_any(announced: str) -> set[_Place]:
    """A map may name a URL that we cannot read: that is one reason to have it."""
    try:
        return _places(parse_broker_url(announced))
    except InputError:
        return set()
