"""The well-known URL of a market: a household's prices by its login, or the public stream's."""

from datetime import datetime
from functools import lru_cache

from starlette.exceptions import HTTPException
from starlette.responses import Response

from ecogrid.gateways.energy_price import resource
from ecogrid.gateways.energy_price.resource import Document
from ecogrid.gateways.http.problems import problem
from ecogrid.gateways.shared.polling import Poll, Rounds, login_needed
from ecogrid.gateways.shared.site import Site
from ecogrid.gateways.shared.upcoming_prices import View
from ecogrid.model.times import floor_time


def install(site: Site) -> None:
    site.direct |= dict.fromkeys(resource.PATHS, Rounds(site, _Service(site)))


class _Service:
    def __init__(self, site: Site) -> None:
        self._upcoming, self._slot = site.upcoming, site.market.settings.market.slot
        self._document = lru_cache(maxsize=512)(_document)

    def answer(self, poll: Poll) -> Response:
        resource.check_method(poll.request)
        view = poll.view if poll.party else self._upcoming.of_public_stream()
        if view is None and poll.party is None:
            raise login_needed("No stream is public. Log in with a household's party.")
        if view is None:
            raise HTTPException(403, "This login has no household. Use one made with --household.")
        document = self._document(view, view.steady_since(poll.now))
        if document is None:
            raise HTTPException(404, "The price is unknown: no stream is followed, or it has none.")
        # Only this slot's price is final.
        fresh_until = min(document.changes, floor_time(poll.now, self._slot) + self._slot)
        fresh = (fresh_until - poll.now).total_seconds()
        return resource.respond(poll.request, document, fresh, shared=poll.party is None)

    def refuse(self, refusal: HTTPException) -> Response:
        return problem(refusal.status_code, refusal.detail, refusal.headers)


def _document(view: View, since: datetime) -> Document | None:
    return resource.make_document(view.prices, since)
