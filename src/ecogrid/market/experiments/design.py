"""The design file: what it may say, and a sentence for each thing that is wrong with it."""

import re
import tomllib
import unicodedata
from collections.abc import Iterator
from datetime import date, datetime, timedelta
from decimal import Decimal
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, StrictInt, ValidationError

from ecogrid.errors import InputError
from ecogrid.market.settings import Section
from ecogrid.model.membership import install_number
from ecogrid.model.times import parse_duration
from ecogrid.sources.text.content import decode, quoted, read_bytes

MAX_ARMS = 50
_MAX_NAME_LENGTH = 100
_LONGEST = timedelta(days=3660)
_HINTS = (
    ("[\u2018\u2019\u201c\u201d\u201e]", 'Use straight quotes, "like these".'),
    (r"\\", "Write a path with / or in 'single quotes'."),
    (r"=\s*\d+,\d", "Write a decimal point, not a comma."),
    (r"=\s*(True|False|TRUE|FALSE)", "Write true or false in small letters."),
    (r"=\s*[^\s\"'\[]", 'Put text, times and lengths of time in quotes, as in "7d".'),
    (r"^\s*\[arms\]", "Begin each arm with [[arms]], in double brackets."),
)
_EXPECTED = {
    "missing": "is missing",
    "string_type": "must be text in quotes",
    "int_type": "must be a whole number, without quotes",
    "bool_parsing": "must be true or false",
    "decimal_parsing": "must be a number, such as 1 or 0.25",
    "decimal_type": "must be a number, such as 1 or 0.25",
    "tuple_type": "must be a list, in [brackets]",
    "model_type": "must be a table",
}


def _name(text: str) -> str:
    name = unicodedata.normalize("NFC", text.strip())
    if not (name and name.isprintable() and len(name) <= _MAX_NAME_LENGTH):
        raise InputError(f"must be 1 to {_MAX_NAME_LENGTH} printable characters")
    return name


def _time_text(value: object) -> str:
    if isinstance(value, date | datetime):
        return value.isoformat()
    if not isinstance(value, str):
        raise InputError('must be a time, such as "2027-01-31T18:00"')
    return value


def _length(value: object) -> timedelta:
    if not isinstance(value, str):
        raise InputError('must be a length of time in quotes, such as "7d" or "12h"')
    if (length := parse_duration(value)) > _LONGEST:
        raise InputError("is over ten years")
    return length


def _listed(value: object) -> object:
    return [value] if isinstance(value, str | int) else value


Name = Annotated[str, AfterValidator(_name)]
Time = Annotated[str, BeforeValidator(_time_text)]
Length = Annotated[timedelta, BeforeValidator(_length)]
Household = Annotated[int, BeforeValidator(install_number)]


class ArmDesign(Section):
    name: Name
    stream: str
    share: Annotated[Decimal, Field(gt=0, max_digits=30)] | None = None
    control: bool = False


class Population(Section):
    roster: Annotated[str, Field(pattern=r"^[^\x00]+$")] | None = None
    sheet: str | None = None
    skip_hidden: bool = False
    stream: str | None = None
    strata: Annotated[tuple[str, ...], BeforeValidator(_listed)] | None = None
    exclude: Annotated[tuple[Household, ...], BeforeValidator(_listed)] = ()


class Design(Section):
    name: Name
    description: str = ""
    design: Literal["parallel", "crossover"] = "parallel"
    seed: Annotated[StrictInt, Field(ge=0, lt=2**63)]
    start: Time
    end: Time | None = None
    duration: Length | None = None
    period: Length | None = None
    washout: Length | None = None
    washout_stream: str | None = None
    locked: bool = False
    households: Population
    arms: tuple[ArmDesign, ...]


def read_design(path: Path) -> tuple[Design, str]:
    """The design, and the file's text."""
    data = read_bytes(path)
    try:
        text = re.sub(r"\r\n?", "\n", decode(data))
    except InputError:
        raise InputError(f"{path} is empty or is not text. A design is a TOML file.") from None
    try:
        design = Design.model_validate(tomllib.loads(text, parse_float=Decimal))
    except ValidationError as error:
        raise refusal(path, [_problem(found) for found in error.errors()]) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_hint(text, str(error))}") from None
    if problems := [*_arm_problems(design), *_time_problems(design), *_source_problems(design)]:
        raise refusal(path, problems)
    return design, text


def stored_design(source: str) -> Design:
    """From the text that was stored when it was applied."""
    return Design.model_validate(tomllib.loads(source, parse_float=Decimal))


def refusal(path: Path, problems: list[str]) -> InputError:
    if len(problems) == 1:
        return InputError(f"{path}: {problems[0]}")
    return InputError("\n  ".join([f"{path} has {len(problems)} problems:", *problems]))


def _hint(text: str, error: str) -> str:
    if not (place := re.search(r"at line (\d+)", error)):
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    hints = (f" {hint}" for pattern, hint in _HINTS if re.search(pattern, line))
    hint = "" if "overwrite" in error else next(hints, "")
    return f" The line is {quoted(line.strip())}.{hint}"


def _problem(found: Any) -> str:
    *tables, key = (part for part in found["loc"] if isinstance(part, str))
    numbers = [part + 1 for part in found["loc"] if isinstance(part, int)]
    where, model = f"`{key}`", Design.model_fields
    if tables == ["arms"]:
        where, model = f"`{key}` of arm {numbers[0]}", ArmDesign.model_fields
    elif tables:
        where, model = f"`{key}` in [households]", Population.model_fields
    if found["type"] == "extra_forbidden":
        if key in Design.model_fields:
            return f"{where} belongs at the top of the file, above the first [table]."
        if close := get_close_matches(key.lower(), model, n=1):
            return f"{where} is not a setting. Did you mean `{close[0]}`?"
        return f"{where} is not a setting. There are {', '.join(model)}."
    if key == "arms":
        return "Begin each arm with a line [[arms]], in double brackets."
    if (key, found["type"]) == ("seed", "missing"):
        return "`seed` is missing. Give any whole number: the same one gives the same allocation."
    message = found["msg"].removeprefix("Value error, ").replace("Input should", "must")
    reason = _EXPECTED.get(found["type"], message).rstrip(".")
    return f"{where}{' ' if reason[0].islower() else ': '}{reason}."


def _arm_problems(design: Design) -> Iterator[str]:
    arms, names = design.arms, [arm.name.casefold() for arm in design.arms]
    if not 2 <= len(arms) <= MAX_ARMS:
        yield f"An experiment has 2 to {MAX_ARMS} arms, and this has {len(arms)}."
    for name in dict.fromkeys(name for name in names if names.count(name) > 1):
        yield f"Two arms are called {name!r}. Rename one."
    if (controls := sum(arm.control for arm in arms)) != 1:
        yield f"One arm must have `control = true`, and {controls or 'none'} have it."
    shares = {arm.share for arm in arms}
    if len(shares) > 1 and design.design == "crossover":
        yield "In a crossover every household goes through every arm. Leave `share` out."
    elif len(shares) > 1 and None in shares:
        yield "Give every arm a `share`, or none for equal shares."


def _time_problems(design: Design) -> Iterator[str]:
    given = design.model_fields_set
    if design.design == "crossover":
        if not design.period:
            yield 'A crossover needs a `period`, the time in each arm, such as "7d".'
        for key in sorted(given & {"end", "duration"}):
            yield f"A crossover ends after its last period. Leave `{key}` out."
        if design.washout_stream is not None and not design.washout:
            yield "`washout_stream` needs a `washout`, the time between periods."
    elif misplaced := sorted(given & {"period", "washout", "washout_stream"}):
        yield f'`{misplaced[0]}` is for a crossover. Set design = "crossover", or leave it out.'
    elif len(given & {"end", "duration"}) != 1:
        yield 'Give either an `end` or a `duration`, such as "28d".'


def _source_problems(design: Design) -> Iterator[str]:
    households = design.households
    if (households.roster is None) == (households.stream is None):
        yield "In [households], give either a `roster` file or a `stream`."
    elif households.roster is None and (households.strata or households.sheet):
        yield "`strata` and `sheet` are parts of a roster. Give a `roster`, or leave them out."
    strata = [name.strip().casefold() for name in households.strata or ()]
    if len(set(strata)) < len(strata) or "" in strata:
        yield "`strata` must name each column once."
