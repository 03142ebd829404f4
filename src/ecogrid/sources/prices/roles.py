"""What a column of a price table is for, going by its name."""

import re
from collections.abc import Sequence
from functools import lru_cache

from ecogrid.sources.areas import area_of_column, known_place
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices.money import is_money, is_unit
from ecogrid.sources.text.tables import find_column, words

TIMES = ("start", "time", "date", "end")

_WHOLE_NAMES = {
    "area": re.compile(
        r"((price|bidding|delivery|market)?(area|zone)|region|bzn|(pris|el|bud)?område|map"
        r"|(preis|gebots)zone|(markt)?gebiet|country|land|lande?|iso(3166)?(alpha)?[23]?)"
        r"(display)?(code|name|id|kode|navn)?"
    ),
    "currency": re.compile("currency(code)?|valuta|währung"),
    "unit": re.compile("(price)?units?(ofmeasure(ment)?)?|enhed|einheit|uom"),
    "sequence": re.compile("sequence"),
    "time zone": re.compile("timezone|tidszone|zeitzone|tz|utcoffset"),
}
_PRICE = re.compile(r"price|pris|preis|tarif|^(values?|værdi|wert|spot)$")
_LIKE_A_PRICE = re.compile(r"dayahead|^value(?!date)|^spot|elspot|unitrate")
_WORDS = {
    "end": re.compile(
        r"(hour|period|intervall?|time|stunden|perioden|liefer|zeit(raum)?)?"
        r"end(ing|ed|s|time\w*|date\w*|e|end|et|zeit\w*)?"
        r"|he|to|bis|till?|til(dato|tid)|until|(time|periode|af)?slut\w*"
    ),
    "start": re.compile(r"start\w*|from|von|fra|fra(dato|tid)|begin\w*|anfang"),
    "time": re.compile(
        r"(date)?time\w*|hours?\w{0,3}|tid\w*|kl|klokke\w*|mtu\w*|periode?|interval|utc|unix|epoch"
        r"|ts|(uhr)?zeit(punkt|stempel|raum)?|(viertel)?stunde|quarter(hour)?|kvarter|qh|isp|ptu|slot"
    ),
    "date": re.compile(r"date|dates|dato|datum|day|dag|(liefer)?tag"),
}
_LENGTH = re.compile(r"length|duration|resolution|updated?|created|published|fetched|retrieved")
_LONGEST_NAME = 120


def header_score(options: PriceOptions, cells: Sequence[str]) -> int:
    roles = roles_of(cells, options)
    if "price" in roles and set(TIMES) & set(roles):
        return len(roles) - roles.count(None)
    return 0


def roles_of(header: Sequence[str], options: PriceOptions) -> list[str | None]:
    roles = [role_of(cell) for cell in header]
    for name, role in (
        (options.time_column, "start"),
        (options.end_column, "end"),
        (options.price_column, "price"),
    ):
        if name is not None and (named := find_column(header, name)) is not None:
            # Naming `Hour ending` as the column of times does not make its times starts.
            meant = "end" if role == "start" and roles[named] == "end" else role
            rivals = (meant, "time") if meant == "end" != role else (meant,)
            roles = [None if found in rivals else found for found in roles]
            roles[named] = meant
    return roles


@lru_cache(maxsize=4096)
def role_of(name: str) -> str | None:
    found = words(name)
    joined = "".join(found)
    if not found or len(name) > _LONGEST_NAME:
        return None
    if "intraday" in joined or name.upper().startswith("BZN|"):
        return None
    for role, pattern in _WHOLE_NAMES.items():
        if pattern.fullmatch(joined):
            return role
    if _PRICE.search(joined):
        return "price"
    # A sum of money is a price where it is per unit, or where the name says nothing else.
    others = [word for word in found if not (is_money(word) or known_place(word))]
    if any(map(is_money, found)) and (not others or any(map(is_unit, found))):
        return "price"
    if any(map(_LENGTH.fullmatch, found)):
        return None
    timely = words(re.sub(r"(?i)day[ _-]?ahead", "", name))
    for role, pattern in _WORDS.items():
        if any(map(pattern.fullmatch, timely)):
            return role
    if any(word in ("mw", "gw", "kw", "volume", "load") or is_unit(word) for word in found):
        return None
    if _LIKE_A_PRICE.search(joined) or known_place(name):
        return "price"
    return "price" if any(map(is_money, found)) and area_of_column(name) else None
