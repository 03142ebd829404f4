"""The currency and unit that a label names: `SpotPriceDKK`, `EUR/MWh`, `Pris (øre/kWh)`."""

import re
from dataclasses import dataclass

from ecogrid.errors import InputError
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.tables import words

_CURRENCY_CODES = (
    "eur dkk nok sek gbp usd chf pln czk huf ron bgn uah rsd isk try cad aud nzd jpy bam mkd mdl"
)
_CURRENCIES = {code: code.upper() for code in _CURRENCY_CODES.split()} | {
    "€": "EUR",
    "euro": "EUR",
    "eurocent": "EUR",
    "euros": "EUR",
    "eurocents": "EUR",
    "£": "GBP",
    "zł": "PLN",
    "kč": "CZK",
}
_CROWNS = ("DKK", "NOK", "SEK")
_DOLLARS = ("USD", "CAD", "AUD", "NZD")
_FAMILIES = (
    dict.fromkeys(("kr", "kroner", "kronor", "øre", "öre", "ore", "oere"), _CROWNS)
    | dict.fromkeys(("c", "¢", "ct", "cts", "cent", "cents"), ("EUR", *_DOLLARS))
    | dict.fromkeys(("eurocent", "eurocents", "snt"), ("EUR",))
    | dict.fromkeys(("p", "pence", "penny", "gbx"), ("GBP",))
    | dict.fromkeys(("rp", "rappen"), ("CHF",))
    | dict.fromkeys(("gr", "grosz", "groszy"), ("PLN",))
    | {"hundredths": ()}
    | {"$": _DOLLARS}
)
_WHOLE_COINS = ("kr", "kroner", "kronor", "$")
_SHORT_COINS = ("c", "p", "gr", "rp")
_ALONE = re.compile(r"(?:[(\[]|\b(?:in|i) )(c|p|gr|[Rr]p)\.?(?:$|[)\],])")
_UNITS = {"kwh": "kWh", "mwh": "MWh"}
_NO_COIN = ("price", "prices", "pris", "priser", "preis", "currency", "valuta")
_PER = re.compile(r"([^\s(\[/]*?)\s*(?:/|[ _]per[ _]|[ _]pr[. _])\s*([^/)\]]*)", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Money:
    """What a column's numbers are counted in, as far as the file says."""

    currency: str | None = None
    unit: str | None = None
    family: tuple[str, ...] = ()
    """The currencies that a word such as `kr` or `cent` can mean."""
    hundredths: bool = False


def is_money(word: str) -> bool:
    return word in _CURRENCIES or word in _FAMILIES


def is_unit(word: str) -> bool:
    return word in _UNITS


def read_money(label: str) -> Money:
    """What a label says. One that is not fully understood is refused: a factor may hide in it."""
    label = re.sub(r"(?i)price(eur|dkk)", r"price \1", label).replace("GBp", "pence")
    label = re.sub(r"(?i)(?<![a-z])(p|c|ct) ?(?:per[ _]?|p|_)(?=kwh)", r"\1/", label)
    label = re.sub(r"(?i)(k)ilo ?watt[ _-]?hour|(m)ega ?watt[ _-]?hour", r"\1\2wh", label)
    found = words(label)
    currencies = {_CURRENCIES[word] for word in found if word in _CURRENCIES}
    units = {_UNITS[word] for word in found if word in _UNITS}
    # A letter or two are a coin only before the unit, as in c/kWh, or as in `Price (p)`.
    coins = [word for word in found if word in _FAMILIES and word not in _SHORT_COINS]
    coins += map(str.lower, _ALONE.findall(label))
    for per in _PER.finditer(label):
        above, below = words(per[1]), words(per[2])
        coin = above[-1] if above else "currency"
        if not (is_money(coin) or {"kwh", "mwh", "wh"} & set(below)):
            continue
        if not below or below[0] not in _UNITS:
            raise _unknown(per[0])
        if not is_money(coin) and coin not in _NO_COIN:
            if not re.fullmatch("[A-Z]{3}", per[1]):
                raise _unknown(per[0])
            currencies.add(per[1])
        coins += [word for word in above if word in _FAMILIES]
    family = _FAMILIES[coins[0]] if coins else ()
    if len(family) == 1:
        currencies.add(family[0])
    if len(currencies) > 1 or len(units) > 1:
        raise InputError(f"{quoted(label)} names several currencies or units. Keep only one.")
    return Money(
        min(currencies, default=None),
        min(units, default=None),
        family,
        any(word not in _WHOLE_COINS for word in coins),
    )


def with_title(money: Money, title: str) -> Money:
    """Fill in what a column leaves unsaid from the title above its table."""
    parts = []
    if not (money.currency or money.family):
        codes = re.findall(r"\b[A-Z]{3}\b|[€£]|(?i:\b(?:[øö]re|pence|cents?)\b)", title)
        parts += [code for code in codes if is_money(code.lower())]
        parts += re.findall(r"(?i)[^\s(\[]+ ?/ ?[km]wh", title)
    if not money.unit:
        parts += re.findall(r"(?i)\b[km]wh\b", title)
    more = read_money(", ".join(parts))
    return Money(
        money.currency or more.currency,
        money.unit or more.unit,
        money.family or more.family,
        money.hundredths or more.hundredths,
    )


def _unknown(label: str) -> InputError:
    return InputError(
        f"{quoted(label)} is not a known unit of price. Write it like DKK/MWh or øre/kWh."
    )
