"""A group of commands that imports a command's code only when that command is asked for."""

from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import Any, ClassVar

import typer
from typer.core import TyperCommand, TyperGroup
from typer.main import get_group


@dataclass(frozen=True, slots=True)
class Entry:
    target: str
    """`module:name` under `ecogrid.cli`, of a function or of a `typer.Typer`."""
    summary: str
    """The first paragraph of its help, so that listing it needs no import."""
    takes_numbers: bool = False
    """Whether an argument such as -5 is passed on to it, not refused as an unknown option."""


class LazyGroup(TyperGroup):
    panels: ClassVar[Mapping[str, Mapping[str, Entry]]]
    """The commands by name, under the headings of `--help`."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        entries = {name: entry for panel in self.panels.values() for name, entry in panel.items()}
        self._added = self.commands  # by a program that extends the app
        lazy: Any = _Commands(entries)
        self.commands = ChainMap(self._added, lazy)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _name_values(self, ctx)
        with self._summaries_only():
            super().format_help(ctx, formatter)

    def shell_complete(self, ctx: Any, incomplete: str) -> Any:
        with self._summaries_only():
            return super().shell_complete(ctx, incomplete)

    @contextmanager
    def _summaries_only(self) -> Iterator[None]:
        summaries = {
            name: TyperCommand(name, help=entry.summary, rich_help_panel=heading)
            for heading, panel in self.panels.items()
            for name, entry in panel.items()
        }
        real, self.commands = self.commands, {**summaries, **self._added}
        try:
            yield
        finally:
            self.commands = real


class _Commands(Mapping[str, Any]):
    def __init__(self, entries: Mapping[str, Entry]) -> None:
        self._entries = entries
        self._loaded: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._loaded:
            self._loaded[name] = _load(name, self._entries[name])
        return self._loaded[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


def _load(name: str, entry: Entry) -> Any:
    module, _, attribute = entry.target.partition(":")
    target = getattr(import_module(f"ecogrid.cli.{module}"), attribute)
    holder = typer.Typer(rich_markup_mode="markdown")
    if isinstance(target, typer.Typer):
        holder.add_typer(target, name=name)
    else:
        settings = {"ignore_unknown_options": True} if entry.takes_numbers else None
        holder.command(name, context_settings=settings)(target)
    command = get_group(holder).commands[name]
    _name_values_in_help(command)
    return command


def _name_values_in_help(command: Any) -> None:
    format_help = command.format_help

    def with_names(ctx: Any, formatter: Any) -> None:
        _name_values(command, ctx)
        format_help(ctx, formatter)

    command.format_help = with_names
    for each in getattr(command, "commands", {}).values():
        _name_values_in_help(each)


def _name_values(command: Any, ctx: Any) -> None:
    """Newer typers show Python's types, such as `<bool>`, where a user expects a word or none."""
    for parameter in command.get_params(ctx):
        if hasattr(parameter, "display_type_rich"):
            label = _value_name(parameter, parameter.display_type_rich(ctx=ctx) or "")
            parameter.display_type_rich = lambda ctx, label=label: label


def _value_name(parameter: Any, shown: str) -> str:
    if not shown.startswith("<"):
        return shown
    kind = shown.strip("<>.").removeprefix("list[").removesuffix("]").removesuffix(" range")
    if "|" in kind:
        return kind
    if parameter.param_type_name == "argument" or parameter.is_flag:
        return ""
    return {"int": "N", "float": "NUMBER", "path": "PATH", "file": "FILE"}.get(kind, "TEXT")
