"""Dotted topics: which are plain names on every broker, and how each protocol spells them."""

import re

from ecogrid.transport.errors import TopicError

# Brokers give meaning to + # * > / , ? $ : and to white space, so only what none does is allowed.
_WORD = r"[\w@=~-]+"
_TOPIC = re.compile(rf"{_WORD}(\.{_WORD})*")
_PATTERN = re.compile(rf"(({_WORD}|\*)\.)*({_WORD}|\*|>)")
_MOST_BYTES = 255  # of a routing key on RabbitMQ


def check_topic(topic: str) -> None:
    """Refuse a topic that a broker could read as a wildcard, a list, an option or a header."""
    if not _TOPIC.fullmatch(topic) or len(topic.encode()) > _MOST_BYTES:
        raise TopicError(
            f"{topic[:80]!r} cannot be a topic: use words of letters, digits, '-' and '_', "
            f"joined by dots, in at most {_MOST_BYTES} bytes."
        )


def check_pattern(pattern: str) -> None:
    """Refuse all but a topic in which `*` stands for one word and a last `>` for the rest."""
    if not _PATTERN.fullmatch(pattern):
        raise TopicError(
            f"{pattern[:80]!r} cannot be a topic pattern: use words joined by dots, "
            "with '*' for one word or a last '>' for the rest."
        )


def confirmation_topic(prefix: str) -> str:
    return f"{prefix}.membership.current"


def portfolios_topic(prefix: str) -> str:
    return f"{prefix}.portfolios.current"


def crl_topic(prefix: str) -> str:
    return f"{prefix}.crl"


def to_mqtt(topic: str) -> str:
    return topic.replace(".", "/")


def from_mqtt(name: str) -> str:
    return name.replace("/", ".")


def to_stomp(topic: str) -> str:
    return f"/topic/{topic}"
