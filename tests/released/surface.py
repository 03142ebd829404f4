"""Lists what programs can depend on: names and their arguments, commands and flags, and routes.

It runs under the release's Python too, which is how `surface.txt` is renewed at a release:

    python tests/released/surface.py tests/released/names.txt > tests/released/surface.txt
"""

import dataclasses
import enum
import inspect
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from typer.main import get_command

from ecogrid import Market
from ecogrid.cli.main import app
from ecogrid.gateways import app as gateways
from ecogrid.market.service import Service

_PROTOCOLS = {"__enter__", "__exit__", "__iter__", "__getitem__", "__len__", "__contains__"}


def arguments(function):
    """As in a definition, with `=` after those that have a default."""
    words = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.KEYWORD_ONLY and not any(word[0] == "*" for word in words):
            words.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        words.append(f"{stars}{each.name}{'' if each.default is each.empty else '='}")
    return words


def members(path, thing):
    if inspect.isfunction(thing):
        yield path, arguments(thing)
        return
    yield path, None
    if not inspect.isclass(thing):
        return
    ours = [base for base in thing.__mro__ if base.__module__.startswith("ecogrid")]
    for base in ours[1:]:
        if not base.__name__.startswith("_"):
            yield f"{path} is {base.__name__}", None
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(thing):
        names |= {field.name for field in dataclasses.fields(thing)}
    if issubclass(thing, enum.Enum):
        names = (names - {"__init__"}) | set(thing.__members__)
    for name in sorted(names):
        if not name.startswith("_") or name in {*_PROTOCOLS, "__init__"}:
            member = getattr(thing, name, None)
            is_call = inspect.isfunction(member) or inspect.ismethod(member)
            yield f"{path}.{name}", arguments(member) if is_call else None


def names(listing):
    for line in listing.splitlines():
        module_name, _, listed = line.partition(": ")
        module = import_module(module_name)
        for name in listed.split():
            yield from members(f"{module_name}.{name}", getattr(module, name))


def commands(command, path):
    def needed(each):
        return "" if each.required else "="

    positional = [each for each in command.params if each.param_type_name == "argument"]
    options = [each for each in command.params if each.param_type_name == "option"]
    flags = [flag + needed(each) for each in options for flag in (*each.opts, *each.secondary_opts)]
    yield path, [*(f"ARG{n}{needed(each)}" for n, each in enumerate(positional)), "*", *flags]
    for each in options:
        if each.envvar:
            yield f"{path} reads ${each.envvar}", None
    for name, each in getattr(command, "commands", {}).items():
        yield from commands(each, f"{path} {name}")


def routes():
    made = []
    make = gateways.FastAPI
    gateways.FastAPI = lambda **settings: made.append(make(**settings)) or made[-1]
    settings = {"gateways": {"interop": {"enabled": True}}}
    try:
        with tempfile.TemporaryDirectory() as folder, Market.create(folder, settings) as market:
            site = gateways.Site(Service(market))
            gateways.build_app(site)
            for close in site.on_close:
                close()
    finally:
        gateways.FastAPI = make
    for path in site.direct:
        yield f"route {path}", None
    for route in made[0].routes:
        if hasattr(route, "path"):
            yield f"route {route.path}", None
    for path, methods in made[0].openapi()["paths"].items():
        for method, operation in methods.items():
            query = [each for each in operation.get("parameters", []) if each["in"] == "query"]
            words = [each["name"] + ("" if each["required"] else "=") for each in query]
            yield f"route {method.upper()} {path}", ["*", *words]


def surface(listing):
    return dict([*names(listing), *commands(get_command(app), "ecogrid"), *routes()])


if __name__ == "__main__":
    for name, words in sorted(surface(Path(sys.argv[1]).read_text()).items()):
        print(name if words is None else f"{name}({', '.join(words)})")
