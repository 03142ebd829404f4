"""A price stream, as it is announced."""

from dataclasses import dataclass
from enum import StrEnum

DEFAULT_TOPIC_PREFIX = "ecogrideu"


class PriceKind(StrEnum):
    """The three price messages of a stream."""

    RTM = "rtm"
    HOURLY = "hourly"
    DAILY = "daily"


class Update(StrEnum):
    """The two membership announcements."""

    FULL = "full"
    CHANGES = "changes"


@dataclass(frozen=True, slots=True)
class Stream:
    """Where one price signal can be heard. Topics are written with dots."""

    id: str
    name: str
    broker_url: str
    rtm_topic: str
    hourly_topic: str
    daily_topic: str

    def topic(self, kind: PriceKind) -> str:
        match kind:
            case PriceKind.RTM:
                return self.rtm_topic
            case PriceKind.HOURLY:
                return self.hourly_topic
            case PriceKind.DAILY:
                return self.daily_topic


def membership_topic(update: Update, prefix: str = DEFAULT_TOPIC_PREFIX) -> str:
    return f"{prefix}.membership.{update}"


def parties_topic(prefix: str = DEFAULT_TOPIC_PREFIX) -> str:
    """Above every party's own topics. It lies beside `prefix`, which all may read, not under it."""
    return f"{prefix}~party"


def party_topic(name: str, prefix: str = DEFAULT_TOPIC_PREFIX) -> str:
    """Above the topics that only one party may read. Its name is one word, with ~ for a dot."""
    return f"{parties_topic(prefix)}.{name.replace('.', '~')}"


def json_topic(price_topic: str) -> str:
    """The topic beside a price topic that carries the same prices as unsigned JSON."""
    return f"{price_topic}.json"
