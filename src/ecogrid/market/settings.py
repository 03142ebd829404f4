"""`ecogrid.toml`. It holds no secret, only the name of the variable or file that does."""

import os
import re
import tomllib
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from difflib import get_close_matches
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from ecogrid.errors import InputError
from ecogrid.market.directory import MarketDirectory, read_file
from ecogrid.model.prices import parse_currency, parse_value
from ecogrid.model.streams import DEFAULT_TOPIC_PREFIX
from ecogrid.model.times import find_zone
from ecogrid.sources.areas import EIC_CODES, known_area
from ecogrid.transport.access import Access
from ecogrid.transport.urls import parse_broker_url

_TOPIC = re.compile(r"[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*")
_MAX_TOPIC_LENGTH = 200


def check_topic(topic: str) -> str:
    """A topic that means the same on every broker."""
    if not _TOPIC.fullmatch(topic) or len(topic) > _MAX_TOPIC_LENGTH:
        raise InputError(
            f"{topic!r} is not a topic. Use the letters a to z, digits, - and _, with single dots "
            f"between the parts, up to {_MAX_TOPIC_LENGTH} characters."
        )
    return topic


def check_broker_url(url: str) -> str:
    """A broker URL that is fit to be announced."""
    if parse_broker_url(url).has_credentials:
        raise InputError(
            "A broker URL may not hold a login, because it is announced. Set username and "
            "password_env or password_file in ecogrid.toml instead."
        )
    return url.strip()


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _in_market_directory(path: Path, info: ValidationInfo) -> Path:
    root: Path = info.context["root"] if info.context else Path()
    return root / path.expanduser()


File = Annotated[Path, AfterValidator(_in_market_directory)]
BrokerUrl = Annotated[str, AfterValidator(check_broker_url)]
Port = Annotated[int, Field(ge=1, le=65535)]
PriceLimit = Annotated[Decimal, AfterValidator(parse_value)]


class Section(BaseModel):
    """A table of the settings file. A misspelt key is an error, not a silent default."""

    model_config = ConfigDict(frozen=True, extra="forbid")


def read_secret(variable: str | None, file: Path | None) -> str | None:
    """A secret from its file if one is named, and otherwise from its environment variable."""
    if file is not None:
        return read_file(file, "the secret file").decode("utf-8-sig", "replace").strip()
    return os.environ.get(variable) or None if variable else None


class MarketSettings(Section):
    id: str = Field(pattern=r"^[A-Za-z0-9._-]{1,64}$")
    area: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,32}$"), AfterValidator(str.upper)] = "DK2"
    currency: Annotated[str, AfterValidator(parse_currency)] = "DKK"
    timezone: Annotated[str, AfterValidator(lambda name: find_zone(name).key)] = "Europe/Copenhagen"
    slot_seconds: int = Field(default=300, ge=1, le=3600)
    lead_seconds: float = Field(default=60, ge=0)
    topic_prefix: Annotated[str, AfterValidator(check_topic)] = DEFAULT_TOPIC_PREFIX
    min_price: PriceLimit | None = None
    max_price: PriceLimit | None = None
    price_warning_hours: float = Field(default=6, ge=0, le=24)

    @model_validator(mode="after")
    def _slots_fit(self) -> Self:
        if 3600 % self.slot_seconds:
            raise InputError("slot_seconds must divide an hour, as 60, 300 and 900 do.")
        if self.lead_seconds >= self.slot_seconds:
            raise InputError("lead_seconds must be less than slot_seconds.")
        low, high = self.min_price, self.max_price
        if low is not None and high is not None and low >= high:
            raise InputError("min_price must be less than max_price.")
        return self

    @property
    def zone(self) -> ZoneInfo:
        return find_zone(self.timezone)

    @property
    def slot(self) -> timedelta:
        return timedelta(seconds=self.slot_seconds)

    @property
    def lead(self) -> timedelta:
        return timedelta(seconds=self.lead_seconds)

    def when(self, instant: datetime) -> str:
        """A time for an alarm or a warning: in the market's zone, with UTC beside it."""
        local, precision = instant.astimezone(self.zone), "seconds" if instant.second else "minutes"
        utc = instant.astimezone(UTC).time().isoformat(precision)
        return f"{local.isoformat(' ', precision)} ({utc} UTC)"


class StoreSettings(Section):
    url: str | None = None
    password_env: str = "ECOGRID_STORE_PASSWORD"
    password_file: File | None = None
    lock_timeout_seconds: float = Field(default=30, gt=0)
    retention_days: int = Field(default=90, ge=2, le=36_500)


class AnnouncementSettings(Section):
    full_every_seconds: int = Field(default=3600, ge=1)
    expiry_seconds: int = Field(default=86_400, ge=2, le=366 * 86_400)
    max_changes: int = Field(default=5000, ge=1)
    max_portfolios: int = Field(default=5000, ge=0, le=5000)
    gzip: bool = True
    gzip_above_bytes: int = Field(default=2**20, ge=0)
    sha1: bool = False

    @model_validator(mode="after")
    def _renewed_in_time(self) -> Self:
        if self.expiry_seconds <= self.full_every_seconds:
            raise InputError("expiry_seconds must be more than full_every_seconds.")
        return self


class BrokerLogin(Section):
    """How the publisher reaches the broker that is announced as `url`."""

    url: BrokerUrl
    dial: BrokerUrl | None = None
    username: str | None = None
    password_env: str | None = None
    password_file: File | None = None
    ca_file: File | None = None
    cert_file: File | None = None
    key_file: File | None = None
    resend_seconds: float | None = Field(default=None, gt=0)

    def access(self) -> Access:
        password = read_secret(self.password_env, self.password_file)
        if self.password_env and password is None:
            raise InputError(f"Set ${self.password_env} to the password for {self.url}.")
        return Access(self.username, password, self.ca_file, self.cert_file, self.key_file)


class BrokerSettings(BrokerLogin):
    """The market's own broker: it carries the announcements, and streams that name no other."""

    embedded: bool = True
    listen: str = "127.0.0.1"
    port: Port = 1883
    tls: bool = False
    anonymous: bool = True
    forwarded: bool = False
    """Whether something passes `url` on to the embedded broker, so that the two may differ."""

    @model_validator(mode="before")
    @classmethod
    def _embedded_url(cls, given: Any) -> Any:
        if not isinstance(given, dict) or "url" in given:
            return given
        # As their fields will read them: `"21000"` is a port, and `"false"` is not true.
        read: dict[str, Any] = {"embedded": True, "tls": False, "port": 1883}
        for key in read.keys() & given.keys():
            with suppress(ValidationError):
                read[key] = TypeAdapter(Port if key == "port" else bool).validate_python(given[key])
        if not read["embedded"]:
            return given
        return given | {"url": f"{'mqtts' if read['tls'] else 'mqtt'}://127.0.0.1:{read['port']}"}

    @model_validator(mode="after")
    def _private_off_loopback(self) -> Self:
        if self.embedded and not self.tls and not is_loopback(self.listen):
            raise InputError(
                f"listen = {self.listen!r} is not loopback, and membership is personal data. "
                "Run `ecogrid keys tls HOST` and set tls = true."
            )
        return self


class TlsSettings(Section):
    """The server certificate of the embedded broker and of HTTP, where either has `tls = true`."""

    cert_file: File = Field(default=Path("keys/tls.pem"), validate_default=True)
    key_file: File = Field(default=Path("keys/tls.key"), validate_default=True)
    ca_file: File = Field(default=Path("tls-ca.pem"), validate_default=True)
    broker_client_ca_file: File | None = None
    http_client_ca_file: File | None = None


class HttpSettings(Section):
    listen: str = "127.0.0.1"
    port: Port = 8080
    tls: bool = False
    proxies: tuple[Annotated[str, AfterValidator(lambda net: str(ip_network(net)))], ...] = ()
    """The addresses of reverse proxies that do the TLS. Declaring one makes logins necessary."""
    max_body_bytes: int = Field(default=2**20, ge=1024)
    rsa_cipher_suite: bool = False
    """Offer OpenADR 2.0b's RSA suite too, which has no forward secrecy."""

    @model_validator(mode="after")
    def _private_off_loopback(self) -> Self:
        if not (self.tls or self.proxies or is_loopback(self.listen)):
            raise InputError(
                f"listen = {self.listen!r} is not loopback. Run `ecogrid keys tls HOST` and set "
                "tls = true, or list the address of a proxy that does the TLS in proxies."
            )
        return self

    @property
    def local_only(self) -> bool:
        return is_loopback(self.listen) and not self.proxies


class FeedSettings(Section):
    energinet_url: str | None = None
    entsoe_url: str | None = None
    entsoe_token_env: str = "ECOGRID_ENTSOE_TOKEN"
    entsoe_token_file: File | None = None
    timeout_seconds: float = Field(default=30, gt=0)
    backfill_days: int = Field(default=31, ge=0, le=3660)


class Settings(Section):
    market: MarketSettings
    store: StoreSettings = StoreSettings()
    announcements: AnnouncementSettings = AnnouncementSettings()
    broker: BrokerSettings
    brokers: tuple[BrokerLogin, ...] = ()
    tls: TlsSettings
    http: HttpSettings = HttpSettings()
    feeds: FeedSettings = FeedSettings()
    gateways: dict[str, dict[str, Any]] = {}
    """Each gateway reads its own table, with `read_section`."""

    @model_validator(mode="before")
    @classmethod
    def _tables_with_computed_defaults(cls, given: Any) -> Any:
        return {"broker": {}, "tls": {}} | given


SectionT = TypeVar("SectionT", bound=Section)


def read_section(model: type[SectionT], table: object, root: Path, *where: str) -> SectionT:
    """Check a table of the settings in `root`, and name every key that is wrong."""
    try:
        return model.model_validate(table, context={"root": root})
    except ValidationError as error:
        problems = []
        for problem in error.errors(include_input=False):
            key = ".".join([*where, *map(str, problem["loc"])])
            problems.append(f"{key}: {_reason(model, problem)}")
        raise InputError(f"Bad settings for ecogrid.toml. {' '.join(problems)}") from None


def _reason(model: type[Section], problem: Any) -> str:
    *tables, key = (str(part) for part in problem["loc"] or [""] if not isinstance(part, int))
    if key == "brokers" and problem["type"] == "tuple_type":
        return (
            "write [broker] for the market's own broker, or [[brokers]], in double brackets, for "
            "each further one."
        )
    if problem["type"] == "extra_forbidden":
        return f"no such setting.{_suggestion(model, tables, key)}"
    expected = {
        "tuple_type": "must be a list, in [brackets]",
        "model_type": f"must be a table, which begins with the line [{key}]",
        "missing": "is missing",
    }
    reason = expected.get(problem["type"]) or problem["msg"].removeprefix("Value error, ")
    return f"{reason.rstrip('.')}."


def _suggestion(model: type[Section], tables: list[str], key: str) -> str:
    sections = {
        name: field.annotation
        for name, field in model.model_fields.items()
        if isinstance(field.annotation, type) and issubclass(field.annotation, Section)
    }
    here = sections.get(tables[0], BrokerLogin) if tables else model
    if homes := [f"[{name}]" for name, section in sections.items() if key in section.model_fields]:
        return f" It belongs under {' or '.join(homes)}."
    close = get_close_matches(key.lower(), here.model_fields, n=1)
    return f" Did you mean {close[0]}?" if close else ""


def mistyped_area(area: str) -> str | None:
    """What is wrong with a name such as DK3, which is like a bidding zone's and is none."""
    country = re.fullmatch(r"([A-Z]{2})[-_]?\d*", area.upper())
    if known_area(area) or not country:
        return None
    zones = [zone for zone in EIC_CODES if zone.startswith(country[1])]
    return f"{area!r} is not a bidding zone. Use {' or '.join(zones)}." if zones else None


def doubtful_settings(settings: Settings) -> dict[str, str]:
    """What is almost surely a slip, by key. It is no refusal, since such a file has opened."""
    problems, broker = {}, settings.broker
    if problem := mistyped_area(settings.market.area):
        problems["area"] = f"In ecogrid.toml, the area {problem}"
    if broker.embedded and not broker.forwarded:
        own = f"{'mqtts' if broker.tls else 'mqtt'} on port {broker.port}"
        url = urlsplit(broker.url)
        announced = f"{url.scheme} on port {url.port or {'mqtts': 8883}.get(url.scheme, 1883)}"
        if announced != own:
            problems["url"] = (
                f"The broker is announced as {broker.url}, and the embedded one speaks {own}, so "
                "subscribers get nothing. Under [broker] in ecogrid.toml, mend url or port and "
                "restart, or set forwarded = true if something passes the one on to the other."
            )
    return problems


def load_settings(directory: Path) -> Settings:
    path = MarketDirectory(directory).settings
    if not path.exists():
        raise InputError(
            f"There is no market in {directory.resolve()}. Make one with `ecogrid init DIR`, "
            "or name one with --dir or $ECOGRID_DIR."
        )
    try:
        table = tomllib.loads(read_file(path, "the settings").decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from None
    return read_section(Settings, table, directory.resolve())
