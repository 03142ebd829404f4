"""What can be wrong with one machine's files, whether or not anything is serving from them."""

import shutil
from collections.abc import Mapping
from datetime import datetime, timedelta

from ecogrid.errors import InputError
from ecogrid.market.context import Context
from ecogrid.market.keys import Keys

CERTIFICATE_WARNING = timedelta(days=30)
LOW_DISK_BYTES = 100 * 2**20
_RENEWAL = {
    "signing": "Run `ecogrid keys rotate`.",
    "CA": "Give optimizers a new CA.",
    "TLS": "Renew it, as with `ecogrid keys tls HOST`, and restart `ecogrid serve`.",
}


def certificate_expiries(keys: Keys) -> dict[str, datetime]:
    return {purpose: found.not_valid_after_utc for purpose, found in keys.certificates().items()}


def local_problems(
    context: Context, keys: Keys, expiries: Mapping[str, datetime], *, served: bool = True
) -> dict[str, dict[str, str]]:
    """By the alarm's group and subject. A group with nothing wrong is there, and empty."""
    now = context.clock.now()
    certificates = {
        purpose: (
            f"The {purpose} certificate {'expired' if expiry <= now else 'expires'} at "
            f"{context.settings.market.when(expiry)}. {_RENEWAL[purpose]}"
        )
        for purpose, expiry in expiries.items()
        if expiry - now < CERTIFICATE_WARNING
    }
    try:
        if served:  # Until then the keys are still being set up.
            keys.accepted_signer()
    except InputError as error:
        certificates["signing"] = str(error)
    if context.directory.crl.exists() and keys.crl() is None:
        certificates["crl"] = f"{context.directory.crl} is not a CRL in PEM. Put the file back."
    if keys.signer_is_superseded():
        certificates["superseded"] = (
            f"The signer in {context.directory.signer} has been rotated in another copy of the "
            "market's directory. Copy that file from there."
        )
    disk, root = {}, context.directory.root
    if shutil.disk_usage(root).free < LOW_DISK_BYTES:
        disk["low"] = (
            f"The disk of {root} has under {LOW_DISK_BYTES >> 20} MiB left. Free some space, or "
            "lower retention_days."
        )
    return {"certificate": certificates, "disk": disk}
