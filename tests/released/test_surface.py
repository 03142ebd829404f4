"""A program written against the release keeps working."""

import runpy
from pathlib import Path

import pytest

HERE = Path(__file__).parent


def released():
    for line in (HERE / "surface.txt").read_text().splitlines():
        name, is_call, words = line.removesuffix(")").partition("(")
        yield name, [word for word in words.split(", ") if word] if is_call else None


def break_in(old, new):
    """Why a call that fitted the old arguments might not fit the new ones."""

    def by_position(words):
        end = next((n for n, word in enumerate(words) if word.startswith("*")), len(words))
        return [word.rstrip("=") for word in words[:end]]

    if by_position(new)[: len(by_position(old))] != by_position(old):
        return "its positional arguments have changed"
    for word in old:
        if word != "*" and word not in new and f"{word}=" not in new:
            return f"{word.rstrip('=')} is gone, or has lost its default"
    for word in new:
        if word[0] != "*" and word[-1] != "=" and word not in old:
            return f"{word} is new, and has no default"
    return None


@pytest.mark.slow
def test_every_released_name_argument_flag_and_route_is_still_there():
    today = runpy.run_path(HERE / "surface.py")["surface"]((HERE / "names.txt").read_text())
    breaks = {}
    for name, words in released():
        if name not in today:
            breaks[name] = "it is gone"
        elif words is not None and (why := break_in(words, today[name] or [])):
            breaks[name] = why
    assert breaks == {}


@pytest.mark.parametrize(
    ("new", "breaks"),
    [
        ("a b= * c= d=", False),
        ("a= b= e= * c=", False),
        ("b= a * c=", True),
        ("a b * c=", True),
        ("a b= *", True),
        ("a b= * c= d", True),
        ("a * b= c=", True),
    ],
)
def test_what_counts_as_a_break(new, breaks):
    assert bool(break_in(["a", "b=", "*", "c="], new.split())) is breaks
