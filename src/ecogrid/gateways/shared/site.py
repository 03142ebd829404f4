"""What a gateway is given to work with."""

from collections.abc import Callable

from starlette.types import ASGIApp

from ecogrid.gateways.http.logins import Logins
from ecogrid.gateways.shared.levels import Levels
from ecogrid.gateways.shared.upcoming_prices import UpcomingPrices
from ecogrid.market.service import Service
from ecogrid.market.settings import SectionT, read_section


class Site:
    def __init__(self, service: Service) -> None:
        self.service = service
        self.market = service.market
        self.logins = Logins(self.market)
        self.upcoming = UpcomingPrices(self.market)
        self.levels = Levels()
        self.direct: dict[str, ASGIApp] = {}
        """Applications by exact path, for polling so frequent that FastAPI's routing would show."""
        self.on_close: list[Callable[[], None]] = []
        """Called once the server has stopped, while the store is still open."""
        self.unread_settings = set(self.market.settings.gateways)

    def settings(self, name: str, model: type[SectionT]) -> SectionT:
        """The table `[gateways.NAME]` of `ecogrid.toml`, or its defaults."""
        self.unread_settings.discard(name)
        table = self.market.settings.gateways.get(name, {})
        return read_section(model, table, self.market.directory.root, "gateways", name)
