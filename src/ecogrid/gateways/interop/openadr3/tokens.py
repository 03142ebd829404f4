"""Bearer tokens. None is stored: each names its party and its end, under a keyed hash.

The key comes from the market's signing key, so a standby accepts the leader's tokens, and the
store alone is not enough to make one.
"""

import hmac
from datetime import timedelta

from ecogrid.market.directory import read_file
from ecogrid.market.market import Market
from ecogrid.market.parties import Party

LIFETIME = timedelta(hours=1)
_CLOCK_TOLERANCE = timedelta(minutes=5)


def issue(market: Market, party: Party) -> str:
    return _token(market, party, int((market.clock.now() + LIFETIME).timestamp()))


def holder(market: Market, token: str) -> Party | None:
    """None unless the token is ours, is still valid, and its party is still there."""
    name, *rest = token.rsplit(".", 2)
    party = market.parties.roll().by_name.get(name.replace("~", "@"))
    if party is None or not rest or not (rest[0].isdecimal() and len(rest[0]) < 15):
        return None
    ends = int(rest[0])
    # One from a clock that was far ahead must not last for that much longer.
    if not 0 < ends - market.clock.now().timestamp() <= (LIFETIME + _CLOCK_TOLERANCE).seconds:
        return None
    genuine = hmac.compare_digest(token.encode(), _token(market, party, ends).encode())
    return party if genuine else None


def _token(market: Market, party: Party, ends: int) -> str:
    key = read_file(market.directory.signer, "the signing key")
    claim = f"OpenADR 3 token {party.id} {party.password_sha256} {ends}"
    # A name may have an @, which a bearer token may not.
    name = party.name.replace("@", "~")
    return f"{name}.{ends}.{hmac.new(key, claim.encode(), 'sha256').hexdigest()}"
