"""Every error that an optimizer may want to catch by name. All derive from `EcoGridError`."""

from ecogrid.client.state import StateError
from ecogrid.client.verifier import (
    MembershipBehindError,
    MembershipUnknownError,
    OutsidePortfolioError,
)
from ecogrid.errors import EcoGridError, InputError, NotFoundError
from ecogrid.transport.errors import BrokerError, RefusedError
from ecogrid.wire.errors import (
    ConflictError,
    ExpiredError,
    LegacyError,
    MalformedError,
    PostdatedError,
    RollbackError,
    SignatureError,
    TooLargeError,
    UntrustedSignerError,
    VerificationError,
    WrongMarketError,
    WrongPartyError,
    WrongStreamError,
)

__all__ = [
    "BrokerError",
    "ConflictError",
    "EcoGridError",
    "ExpiredError",
    "InputError",
    "LegacyError",
    "MalformedError",
    "MembershipBehindError",
    "MembershipUnknownError",
    "NotFoundError",
    "OutsidePortfolioError",
    "PostdatedError",
    "RefusedError",
    "RollbackError",
    "SignatureError",
    "StateError",
    "TooLargeError",
    "UntrustedSignerError",
    "VerificationError",
    "WrongMarketError",
    "WrongPartyError",
    "WrongStreamError",
]
