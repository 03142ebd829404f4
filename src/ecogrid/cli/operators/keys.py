"""`keys`: the signing certificate, and certificates for TLS."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ecogrid.cli.console import JsonOption, print_json, print_table, say, warn
from ecogrid.cli.options import open_market
from ecogrid.errors import InputError

if TYPE_CHECKING:
    from cryptography import x509

    from ecogrid.market.market import Market

app = typer.Typer(
    help="Rotate and revoke signers, and issue TLS certificates.", no_args_is_help=True
)

CaKeyOption = Annotated[
    Path | None, typer.Option(metavar="PEM", help="The CA's key, if it is kept offline.")
]


@app.command("list")
def list_keys(ctx: typer.Context, as_json: JsonOption = False) -> None:
    """List the certificates in use, and the former signers."""
    keys = open_market(ctx).keys
    revoked = keys.revoked()
    found = [*keys.certificates().items()] + [
        ("revoked signer" if former.serial_number in revoked else "former signer", former)
        for former in keys.former_signers()
    ]
    if as_json:
        print_json([{"purpose": purpose, **_plain(each)} for purpose, each in found])
    else:
        print_table(
            ("Certificate", "Serial", "Expires"),
            ((p, f"{c.serial_number:x}", c.not_valid_after_utc.date()) for p, c in found),
        )


@app.command()
def rotate(
    ctx: typer.Context,
    ca_key: CaKeyOption = None,
    days: Annotated[int, typer.Option(min=1, max=7300, help="How long it is valid.")] = 730,
    as_json: JsonOption = False,
) -> None:
    """Sign with a new key under the same CA. Neither `serve` nor an optimizer needs a restart."""
    market = open_market(ctx)
    _report_signer(market, market.keys.rotate(ca_key=ca_key, days=days), as_json)


@app.command()
def install(
    ctx: typer.Context,
    key: Annotated[Path, typer.Option(metavar="PEM", help="An RSA key with no passphrase.")],
    certificate: Annotated[
        Path, typer.Option(metavar="PEM", help="Its certificate, then any intermediate CAs.")
    ],
    as_json: JsonOption = False,
) -> None:
    """Sign with a key from your own PKI. Its CA must be in trust.pem."""
    market = open_market(ctx)
    _report_signer(market, market.keys.install(key, certificate), as_json)


@app.command()
def revoke(
    ctx: typer.Context,
    serial: Annotated[str, typer.Argument(metavar="SERIAL", help="As `keys list` prints it.")],
    ca_key: CaKeyOption = None,
    unlisted: Annotated[
        bool, typer.Option("--unlisted", help="Take a short serial that `keys list` lacks.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Add a signer to crl.pem, which `serve` sends to the subscribers."""
    try:
        number = int(serial.replace(":", ""), 16)
    except ValueError:
        raise InputError(f"{serial!r} is not a serial number. See `ecogrid keys list`.") from None
    market = open_market(ctx)
    market.keys.revoke(number, ca_key=ca_key, unlisted=unlisted)
    if number not in {former.serial_number for former in market.keys.former_signers()}:
        warn("This market knows no signer of that serial, as after a restore. Check each digit.")
    if not market.context.store.on_sqlite:
        warn(f"If the market has a standby, copy {market.directory.crl} to it.")
    if as_json:
        print_json({"serial": f"{number:x}", "crl": market.directory.crl})
    else:
        say(
            f"Revoked {number:x}. `serve` sends the CRL to subscribers. Hand "
            f"{market.directory.crl} to the optimizers that read messages in another way."
        )


@app.command()
def tls(
    ctx: typer.Context,
    hosts: Annotated[
        list[str],
        typer.Argument(metavar="HOST...", help="The names and addresses that clients dial."),
    ],
    as_json: JsonOption = False,
) -> None:
    """Issue the server certificate for the embedded broker and HTTP, under the market's TLS CA."""
    market = open_market(ctx)
    _report(market.keys.issue_tls(hosts), "Issued", as_json)
    if (served := market.settings.tls.cert_file) != market.directory.tls_certificate:
        warn(f"It will not be used while cert_file under [tls] in ecogrid.toml names {served}.")
    elif not as_json:
        say(f"Clients need {market.directory.tls_ca}. `serve` takes it up when it next starts.")


@app.command()
def client(
    ctx: typer.Context,
    name: Annotated[str, typer.Argument(metavar="NAME", help="The party that it is for.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where NAME.pem and NAME.key go.")
    ] = Path(),
    as_json: JsonOption = False,
) -> None:
    """Issue a TLS client certificate, for `party add --certificate`."""
    from ecogrid.market.directory import PRIVATE, PUBLIC, write_file
    from ecogrid.market.parties import check_party_name

    check_party_name(name)
    key, certificate = out / f"{name}.key", out / f"{name}.pem"
    if key.exists() or certificate.exists():
        raise InputError(f"{key} or {certificate} exists already. Name another place with --out.")
    identity = open_market(ctx).keys.issue_client(name)
    out.mkdir(parents=True, exist_ok=True)
    write_file(key, identity.key_pem(), PRIVATE)
    write_file(certificate, identity.certificate_pem(), PUBLIC)
    _report(identity.certificate, f"Wrote {key} and {certificate}:", as_json)


def _report_signer(market: "Market", certificate: "x509.Certificate", as_json: bool) -> None:
    _report(certificate, "Now signing with", as_json)
    if not market.context.store.on_sqlite:
        warn(f"If the market has a standby, copy {market.directory.signer} to it.")


def _report(certificate: "x509.Certificate", lead: str, as_json: bool) -> None:
    if as_json:
        print_json(_plain(certificate))
    else:
        expiry = certificate.not_valid_after_utc.date()
        say(f"{lead} certificate {certificate.serial_number:x}, valid until {expiry}.")


def _plain(certificate: "x509.Certificate") -> dict[str, object]:
    return {"serial": f"{certificate.serial_number:x}", "expires": certificate.not_valid_after_utc}
