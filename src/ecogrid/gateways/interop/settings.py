"""`[gateways.interop]` in `ecogrid.toml`."""

from pydantic import Field

from ecogrid.market.settings import Section


class InteropSettings(Section):
    enabled: bool = False
    trust_ven_names: bool = False
    """For trials on loopback: over OpenADR, a VEN needs only its party's name."""
    poll_seconds: int = Field(default=5, ge=1, le=3600)
    report_seconds: int = Field(default=60, ge=1, le=86_400)
    """How often a VEN is asked for readings, as far as what it offers allows."""
    always_sign: bool = False
    """Sign for every VEN, not only for one that asks for it or signs its own messages."""
    mqtt_notifier: bool | None = None
    """Whether OpenADR 3 announces changes. By default it does on the embedded broker alone."""
    public_url: str | None = Field(default=None, pattern=r"^https?://[^\s?#]+$")
    """Where devices reach the market, if a proxy hides that from it."""
    reading_retention_days: int = Field(default=3650, ge=2, le=36_500)
