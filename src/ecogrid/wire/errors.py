"""Why a message was refused. A refused message changes nothing."""

from ecogrid.errors import EcoGridError


class VerificationError(EcoGridError):
    """The base of every refusal of a message."""


class MalformedError(VerificationError):
    """It is not well-formed, has a DTD, or breaks the format."""


class ConflictError(MalformedError):
    """It puts one household on two streams at one instant."""


class TooLargeError(VerificationError):
    """It is past one of the stated limits."""


class SignatureError(VerificationError):
    """Its signature is missing, misplaced or of another kind, or does not match it."""


class UntrustedSignerError(VerificationError):
    """Its signer is unknown, revoked, weak, expired or not yet valid."""

    revoked = False
    """Whether that is because the signer, or a CA above it, has been revoked."""


class LegacyError(VerificationError):
    """It is signed with SHA-1 or has no sequence, and legacy mode is off."""


class RollbackError(VerificationError):
    """It is older than what is already known, or reuses a sequence."""


class ExpiredError(VerificationError):
    """It, or the membership that an answer would rest on, has expired."""


class PostdatedError(VerificationError):
    """It is dated over a day ahead of the reader's clock."""


class WrongMarketError(VerificationError):
    """It belongs to another market."""


class WrongPartyError(VerificationError):
    """It is one party's and was read as another's or as the whole market's, or the reverse."""


class WrongStreamError(VerificationError):
    """It holds the prices of another stream, or of another kind, than its topic."""
