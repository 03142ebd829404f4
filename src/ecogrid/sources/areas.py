"""Bidding zones: their names at each source, and their Energy Identification Codes."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

from ecogrid.errors import InputError
from ecogrid.sources.place_names import ADJECTIVES, COUNTRIES, SPLIT_COUNTRIES, ZONES

EIC_CODES = {
    "AL": "10YAL-KESH-----5",
    "AT": "10YAT-APG------L",
    "BA": "10YBA-JPCC-----D",
    "BE": "10YBE----------2",
    "BG": "10YCA-BULGARIA-R",
    "CH": "10YCH-SWISSGRIDZ",
    "CY": "10YCY-1001A0003J",
    "CZ": "10YCZ-CEPS-----N",
    "DE-AT-LU": "10Y1001A1001A63L",
    "DE-LU": "10Y1001A1001A82H",
    "DK1": "10YDK-1--------W",
    "DK2": "10YDK-2--------M",
    "EE": "10Y1001A1001A39I",
    "ES": "10YES-REE------0",
    "FI": "10YFI-1--------U",
    "FR": "10YFR-RTE------C",
    "GB": "10YGB----------A",
    "GE": "10Y1001A1001B012",
    "GR": "10YGR-HTSO-----Y",
    "HR": "10YHR-HEP------M",
    "HU": "10YHU-MAVIR----U",
    "IE-SEM": "10Y1001A1001A59C",
    "IT-Brindisi": "10Y1001A1001A699",
    "IT-Calabria": "10Y1001C--00096J",
    "IT-Centre-North": "10Y1001A1001A70O",
    "IT-Centre-South": "10Y1001A1001A71M",
    "IT-Foggia": "10Y1001A1001A72K",
    "IT-GR": "10Y1001A1001A66F",
    "IT-North": "10Y1001A1001A73I",
    "IT-North-AT": "10Y1001A1001A80L",
    "IT-North-CH": "10Y1001A1001A68B",
    "IT-North-FR": "10Y1001A1001A81J",
    "IT-North-SI": "10Y1001A1001A67D",
    "IT-Priolo": "10Y1001A1001A76C",
    "IT-Rossano": "10Y1001A1001A77A",
    "IT-SACOAC": "10Y1001A1001A885",
    "IT-SACODC": "10Y1001A1001A893",
    "IT-Sardinia": "10Y1001A1001A74G",
    "IT-Sicily": "10Y1001A1001A75E",
    "IT-South": "10Y1001A1001A788",
    "LT": "10YLT-1001A0008Q",
    "LV": "10YLV-1001A00074",
    "MD": "10Y1001A1001A990",
    "ME": "10YCS-CG-TSO---S",
    "MK": "10YMK-MEPSO----8",
    "MT": "10Y1001A1001A93C",
    "NL": "10YNL----------L",
    "NO1": "10YNO-1--------2",
    "NO2": "10YNO-2--------T",
    "NO2NSL": "50Y0JVU59B4JWQCU",
    "NO3": "10YNO-3--------J",
    "NO4": "10YNO-4--------9",
    "NO5": "10Y1001A1001A48H",
    "PL": "10YPL-AREA-----S",
    "PT": "10YPT-REN------W",
    "RO": "10YRO-TEL------P",
    "RS": "10YCS-SERBIATSOV",
    "SE1": "10Y1001A1001A44P",
    "SE2": "10Y1001A1001A45N",
    "SE3": "10Y1001A1001A46L",
    "SE4": "10Y1001A1001A47J",
    "SI": "10YSI-ELES-----O",
    "SK": "10YSK-SEPS-----K",
    "TR": "10YTR-TEIAS----W",
    "UA": "10Y1001C--00003F",
    "UA-BEI": "10YUA-WEPS-----0",
    "UA-IPS": "10Y1001C--000182",
    "XK": "10Y1001C--00100H",
}
_OTHER_NAMES = {
    "DE": "DE-LU",
    "GER": "DE-LU",
    "LU": "DE-LU",
    "IE": "IE-SEM",
    "UK": "GB",
    "TEL": "RO",
    "IT-NORD": "IT-North",
    "IT-CNOR": "IT-Centre-North",
    "IT-CSUD": "IT-Centre-South",
    "IT-SUD": "IT-South",
    "IT-CALA": "IT-Calabria",
    "IT-SARD": "IT-Sardinia",
    "IT-SICI": "IT-Sicily",
    "IT-NORD-AT": "IT-North-AT",
    "IT-NORD-CH": "IT-North-CH",
    "IT-NORD-FR": "IT-North-FR",
    "IT-NORD-SI": "IT-North-SI",
    "IT-BRNN": "IT-Brindisi",
    "IT-FOGN": "IT-Foggia",
    "IT-PRGP": "IT-Priolo",
    "IT-ROSN": "IT-Rossano",
    "IT-SACO-AC": "IT-SACOAC",
    "IT-SACO-DC": "IT-SACODC",
    "SYS": "SYSTEM",
    "SYSTEM": "SYSTEM",
}
TWO_AUCTIONS = ("AT", "DE-LU", "DE-AT-LU")
"""The zones whose sequence 2 is a local auction, held before the coupled one."""

_TOKEN = re.compile(r"[A-ZÆØÅÄÖÜ0-9]+(?![a-zæøåäöüß])|[^\W_][a-zæøåäöüß0-9]*")
_MOST_TOKENS = 6
_NEIGHBOURS = re.compile(r"(?i)anrainer|neighbou?r|nachbar|nabo")
_ALSO_WORDS = {"EST", "MKD", "FRA", "GEO", "TEL", "HR", "MT", "PT", *SPLIT_COUNTRIES}
"""Within a longer name these are a time zone, a currency, `from`, an hour and so on."""
_SMALL_WORDS = {"al", "at", "be", "me"}
_SPELLED_OUT = str.maketrans({"Ä": "AE", "Ö": "OE", "Ü": "UE", "Ø": "OE", "Æ": "AE"})


def _key(name: str) -> str:
    return re.sub(r"^(BZN|CTY|MBA)\b|\b(BZN?|CTY)$|[\W_]", "", name.strip().upper())


def _spellings(name: str) -> set[str]:
    """With its accents as they are, spelled out, left off, or lost with their letters."""
    key = _key(name)
    bare = unicodedata.normalize("NFD", key.replace("Ø", "O"))
    lossy = (text.encode("ascii", "ignore").decode() for text in (bare, key))
    return {key, key.translate(_SPELLED_OUT), *lossy}


def _names() -> Iterator[tuple[str, str]]:
    yield from ((name, name) for name in (*EIC_CODES, *COUNTRIES))
    yield from ((code, name) for name, code in EIC_CODES.items())
    yield from _OTHER_NAMES.items()
    for area, names in (COUNTRIES | ZONES).items():
        yield from ((name, area) for name in names.split("|"))
    for zone in EIC_CODES:
        if zone[2:].isdigit():
            yield from ((name + zone[2:], zone) for name in COUNTRIES[zone[:2]].split("|"))


_KNOWN = {key: area for name, area in _names() for key in _spellings(name)}


def known_place(name: str) -> str | None:
    """The usual name of a zone or of a country that has several, from any spelling."""
    if described := re.fullmatch(r"(\S+) \((.+)\)", name):
        code, country = (_KNOWN.get(_key(part)) for part in described.groups())
        if code and code == country:
            return code
    return _KNOWN.get(_key(name))


def with_country(area: str) -> str:
    """As `ES (Spain)`, for a list in a message."""
    return f"{area} ({COUNTRIES[area].split('|')[1]})" if area in COUNTRIES else area


def known_area(name: str) -> str | None:
    """The usual name of a zone, from any spelling: `dk-2`, `BZN|DK2`, `Dänemark 2` or its code."""
    place = known_place(name)
    return None if place in SPLIT_COUNTRIES else place


def area_name(name: str) -> str:
    return known_place(name) or name.strip().upper().removeprefix("BZN|")


def is_unmistakable(name: str) -> bool:
    """Whether a text can only be a place. `NO`, `FIN` and `System` may be other things."""
    key = _key(name)
    return key in _KNOWN and key != "SYSTEM" and (len(key) > 3 or not key.isalpha())


def places_in(text: str, *, codes: bool = True) -> list[str]:
    """The places that a header or title names. Without `codes`, `FI` and `FIN` do not count."""
    tokens = list(_TOKEN.finditer(text[:1000]))
    found, first = [], 0
    while first < len(tokens):
        for last in reversed(range(first, min(first + _MOST_TOKENS, len(tokens)))):
            name = text[tokens[first].start() : tokens[last].end()]
            if (place := known_place(name)) and _is_meant(name, text, codes):
                found.append(place)
                first = last
                break
        first += 1
    return narrowest(found)


def _is_meant(name: str, text: str, codes: bool) -> bool:
    if is_unmistakable(name):
        return name.isupper() or " " not in name or len(_key(name)) > 4  # Not "price no 1".
    if not codes or name.upper() in _ALSO_WORDS or not name.isalpha():
        return False
    return name.isupper() or (len(name) == 2 and "_" in text and name not in _SMALL_WORDS)


def narrowest(places: Iterable[str]) -> list[str]:
    """Without repeats, and without the countries of zones that are among them."""
    unique = list(dict.fromkeys(places))
    return [place for place in unique if not any(lies_in(other, place) for other in unique)]


def lies_in(zone: str, country: str) -> bool:
    return country in SPLIT_COUNTRIES and zone in EIC_CODES and zone.startswith(country)


def area_of_column(name: str) -> str | None:
    """Whose prices a column holds. The neighbours' average or a spread is no zone's price."""
    places = [whole] if (whole := known_place(name)) else places_in(name)
    places = places or [
        area for area, word in ADJECTIVES.items() if re.match(rf"(?i)({word})[ _](?!time)", name)
    ]
    if _NEIGHBOURS.search(name):
        return " ".join([*places, "NEIGHBOURS"])
    return "+".join(places) or None


def eic_code(area: str) -> str:
    if code := EIC_CODES.get(area_name(area)):
        return code
    if re.fullmatch(r"\d\dY[0-9A-Z-]{13}", area_name(area)):
        return area_name(area)
    raise InputError(f"{area!r} is not a bidding zone. Use a name such as DK2, or an EIC code.")


def matching(areas: Iterable[str], wanted: str) -> str | None:
    """The one of a file's areas that a person means."""
    return next((area for area in areas if area_name(area) == area_name(wanted)), None)
