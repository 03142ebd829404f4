"""A market's routes for evcc and EMHASS: a household's quarters, by its login."""

from starlette.exceptions import HTTPException
from starlette.responses import Response

from ecogrid.gateways.energy_price.resource import check_method
from ecogrid.gateways.home import forecasts
from ecogrid.gateways.http.problems import problem
from ecogrid.gateways.shared.polling import Poll, Rounds, login_needed
from ecogrid.gateways.shared.site import Site


def install(site: Site) -> None:
    site.direct |= dict.fromkeys(forecasts.PATHS, Rounds(site, _Service()))


class _Service:
    def answer(self, poll: Poll) -> Response:
        check_method(poll.request)
        # Never the public stream's: a forgotten login would charge the car by the wrong prices.
        if poll.party is None:
            raise login_needed("Log in with a household's party.")
        if poll.view is None:
            raise HTTPException(403, "This login has no household. Use one made with --household.")
        if reply := forecasts.respond(poll.request.scope["path"], poll.view.prices, poll.now):
            return reply
        raise HTTPException(404, "The price is unknown: no stream is followed, or it has none.")

    def refuse(self, refusal: HTTPException) -> Response:
        return problem(refusal.status_code, refusal.detail, refusal.headers)
