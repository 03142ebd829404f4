"""JSON and XML, parsed without losing a digit or following a reference."""

import json
import re
from collections.abc import Iterator
from typing import Any

from lxml import etree

from ecogrid.errors import InputError
from ecogrid.sources import limits
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.numbers import Number
from ecogrid.wire.documents import build_tree

Element = etree._Element


def parse_json(text: str) -> Any:
    """Numbers come back as `Number`, with the digits that the document has."""
    limits.check_size(len(text), limits.MAX_DOCUMENT_BYTES)
    try:
        return json.loads(
            text,
            parse_float=Number,
            parse_int=Number,
            parse_constant=str,
            object_pairs_hook=_without_conflicts,
        )
    except json.JSONDecodeError as error:
        raise InputError(
            f"The JSON is damaged or cut short at line {error.lineno}, column {error.colno} "
            f"({error.msg}). Download it again."
        ) from None
    except RecursionError:
        raise InputError("The JSON is nested too deeply to be prices. Check the file.") from None


def _without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        for name, value in pairs:
            if members[name] != value:
                raise InputError(f"A JSON object has two values for {quoted(name)}. Remove one.")
    return members


def json_objects(document: dict[str, Any], name: str) -> list[dict[str, Any]]:
    """The member of that name, which must be a list of objects."""
    entries = document.get(name)
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"The JSON's {name!r} is not a list of objects. Download it again.")
    limits.check_count(len(entries), limits.MAX_ROWS, "rows")
    return entries


def json_text(value: object) -> str:
    """A JSON value as a table's cell would hold it."""
    if isinstance(value, Number):
        return value
    return "" if value is None else str(value).strip()


def parse_xml(text: str) -> Element:
    limits.check_size(len(text), limits.MAX_DOCUMENT_BYTES)
    if re.match(r"\s*<(!doctype\s+)?html", text[:1000], re.IGNORECASE):
        raise InputError("This is a web page, not prices. Download the data itself.")
    if "<!DOCTYPE" in text:
        raise InputError("The XML has a DTD, which is never read. Remove the DOCTYPE.")
    # The text is decoded already, so the encoding that it declares no longer applies.
    try:
        return build_tree(text.lstrip().encode(), remove_pis=True, remove_blank_text=True)
    except etree.XMLSyntaxError as error:
        raise InputError(
            f"The XML is damaged or cut short ({error.msg}). Download it again."
        ) from None


def local_name(element: Element) -> str:
    return str(element.tag).rpartition("}")[2]


def children(element: Element, name: str) -> Iterator[Element]:
    """The children of that name, in whichever version of the namespace."""
    return element.iterchildren("{*}" + name)


def child_text(element: Element, name: str) -> str:
    """The text of the one child of that name, or nothing."""
    texts = {(child.text or "").strip() for child in children(element, name)}
    if len(texts) > 1:
        raise InputError(f"Line {element.sourceline}: there are two values for {name}. Remove one.")
    return texts.pop() if texts else ""


def required_text(element: Element, name: str) -> str:
    if text := child_text(element, name):
        return text
    raise InputError(
        f"Line {element.sourceline}: {local_name(element)} has no {name}. Download the file again."
    )
