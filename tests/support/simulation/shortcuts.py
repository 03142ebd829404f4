"""Work that would come out the same every time is done once, so that a seed is cheap."""

from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from itertools import cycle
from unittest.mock import patch

from cryptography.hazmat.primitives.asymmetric import rsa

from ecogrid.client import verifier
from ecogrid.client.listening import price_feed
from ecogrid.market.analysis import archive_reader
from ecogrid.market.store import database
from ecogrid.wire import certificates, pki, signer

_READERS = {
    "read_announcement": (verifier, archive_reader),
    "read_signed_prices": (price_feed, archive_reader),
    "read_confirmation": (verifier,),
    "read_portfolio_confirmation": (verifier,),
}


@contextmanager
def shortcuts():
    made = cycle([rsa.generate_private_key(65537, 2048) for _ in range(3)])
    read_key = cache(pki.read_key)
    replacements = [
        (pki.rsa, "generate_private_key", lambda *_: next(made)),
        (signer, "read_key", lambda pem: read_key(pem.partition(b"-----BEGIN CERT")[0])),
        (certificates, "issued", lru_cache(64)(certificates.issued)),
        # An engine keeps the statements that it has compiled, also once it is disposed of.
        (database, "sqlite_engine", cache(database.sqlite_engine)),
    ]
    for name, modules in _READERS.items():
        read = _parsing_once(getattr(modules[0], name))
        replacements += [(module, name, read) for module in modules]
    with ExitStack() as stack:
        for replacement in replacements:
            stack.enter_context(patch.object(*replacement))
        yield


def _parsing_once(read):
    """Only the verdict on a message's signer depends on who reads it, and when."""
    known = {}

    def read_again(data, trust, now, *, legacy):
        if data not in known:
            if len(known) > 500:
                known.clear()
            known[data] = read(data, trust, now, legacy=legacy)
        found = known[data]
        chain = found[1] if isinstance(found, tuple) else found.chain
        trust.check(chain[0], chain, now)
        return found

    return read_again
