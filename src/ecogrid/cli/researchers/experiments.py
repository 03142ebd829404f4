"""`experiment` and `undo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ecogrid.cli.console import JsonOption, count, local_time, print_json, print_table, say, warn
from ecogrid.cli.options import NEGATIVE_NUMBERS, ReasonOption, open_market, refuse_unknown_options
from ecogrid.cli.researchers import effects

if TYPE_CHECKING:
    from collections.abc import Sequence
    from datetime import tzinfo

    from ecogrid.market.experiments.checks import Balance, Clash
    from ecogrid.market.experiments.planning import ExperimentPlan
    from ecogrid.market.experiments.records import Experiment
    from ecogrid.market.reversals import Reversal

_CLASHES_SHOWN = 20
_STRATA_SHOWN = 60

group = typer.Typer(help="Plan, run and stop randomized experiments.", no_args_is_help=True)

DesignArgument = Annotated[Path, typer.Argument(metavar="FILE.toml", help="The design.")]
NameArgument = Annotated[str, typer.Argument(metavar="NAME", help="The experiment.")]


@group.command()
def plan(ctx: typer.Context, file: DesignArgument, as_json: JsonOption = False) -> None:
    """Show what a design would do: its periods, its balance and any clash. Nothing is changed.

    It exits with 1 if there is a clash.
    """
    market = open_market(ctx)
    found = market.experiments.plan(file)
    _show_plan(found, market.settings.market.zone, as_json)
    if not as_json:
        advice = "" if found.clashes else " No clashes: `ecogrid experiment apply` will commit it."
        say(f"\nNothing has been changed.{advice}")
    if found.clashes:
        raise typer.Exit(1)


@group.command()
def apply(
    ctx: typer.Context,
    file: DesignArgument,
    displace: Annotated[
        bool, typer.Option("--displace", help="Override other moves during the experiment.")
    ] = False,
    reason: ReasonOption = None,
    as_json: JsonOption = False,
) -> None:
    """Allocate the households and plan all of their moves, in one transaction."""
    market = open_market(ctx)
    done = market.experiments.apply(file, displace=displace, reason=reason)
    _show_plan(done, market.settings.market.zone, as_json)
    if not as_json:
        say(f"\nApplied {done.experiment.name} (change {done.experiment.change}).")


@group.command("list")
def list_experiments(ctx: typer.Context, as_json: JsonOption = False) -> None:
    """List the experiments, the oldest first."""
    market = open_market(ctx)
    found, zone = market.experiments.all(), market.settings.market.zone
    if as_json:
        print_json(found)
    elif not found:
        say("There are no experiments yet. Try a design with `ecogrid experiment plan FILE.toml`.")
    else:
        print_table(
            ("Experiment", "State", "Design", "Arms", "Households", "From", "Until"),
            (
                (
                    *(e.name, _state(e), e.design, len(e.arms), f"{e.households - e.withdrawn:,}"),
                    *(local_time(e.start, zone), local_time(e.end, zone)),
                )
                for e in found
            ),
        )


@group.command()
def show(ctx: typer.Context, name: NameArgument, as_json: JsonOption = False) -> None:
    """Show an experiment as it stands: its balance, and who has left or been moved."""
    market = open_market(ctx)
    found, zone = market.experiments.details(name), market.settings.market.zone
    if as_json:
        print_json(found)
        return
    experiment = found.experiment
    _show_design(experiment, found.fingerprint, found.balance, zone)
    cancelled = local_time(experiment.cancelled, zone)
    say(f"\nIt is {_state(experiment)}{cancelled and f' since {cancelled}'}.")
    if withdrawn := [each.household for each in found.participants if each.withdrawn]:
        say(f"Withdrawn, and not counted above: {_some(withdrawn)}.")
    if found.off_protocol:
        say(f"Moved during the experiment by another change: {_some(found.off_protocol)}.")


@group.command()
def cancel(
    ctx: typer.Context, name: NameArgument, reason: ReasonOption = None, as_json: JsonOption = False
) -> None:
    """Stop an experiment now. Its future moves are withdrawn, and the past is kept."""
    done = open_market(ctx).experiments.cancel(name, reason=reason)
    _report(done, f"Cancelled {name}, and put", "back", as_json)


@group.command(context_settings=NEGATIVE_NUMBERS)
def withdraw(
    ctx: typer.Context,
    name: NameArgument,
    numbers: Annotated[list[str], typer.Argument(metavar="NUMBER...", help="DSO install numbers.")],
    reason: ReasonOption = None,
    as_json: JsonOption = False,
) -> None:
    """Take households out of an experiment, from now. The others stay in their arms."""
    refuse_unknown_options(name, *numbers)
    done = open_market(ctx).experiments.withdraw(name, numbers, reason=reason)
    _report(done, "Withdrew", f"from {name}", as_json)


def undo(
    ctx: typer.Context,
    change: Annotated[int, typer.Argument(metavar="CHANGE", help="Its number in `ecogrid log`.")],
    reason: ReasonOption = None,
    as_json: JsonOption = False,
) -> None:
    """Take back an assignment or an experiment that has not begun. Later changes still hold."""
    done = open_market(ctx).undo(change, reason=reason)
    _report(done, f"Undid change {change}, and put", "back", as_json)


def _report(done: "Reversal", verb: str, what: str, as_json: bool) -> None:
    if as_json:
        print_json(done)
    else:
        say(f"{verb} {count(done.households, 'household')} {what} (change {done.change}).")
    if done.stranded:
        warn(f"Left on no stream, since theirs is retired: {_some(done.stranded)}. Assign them.")


def _show_plan(found: "ExperimentPlan", zone: "tzinfo", as_json: bool) -> None:
    if as_json:
        print_json(found)
    else:
        _show_design(found.experiment, found.fingerprint, found.balance, zone)
        _show_clashes(found.clashes, zone)
    for warning in found.warnings:
        warn(warning)


def _show_design(
    experiment: "Experiment", fingerprint: str, balance: "Sequence[Balance]", zone: "tzinfo"
) -> None:
    arms, periods = experiment.arms, experiment.periods
    say(f"{experiment.name}: {experiment.design}, {count(experiment.households, 'household')}")
    if experiment.description:
        say(experiment.description.strip())
    say(f"Seed {experiment.seed}, allocation {fingerprint}\n")
    shares = sum(arm.share for arm in arms)
    print_table(
        ("Arm", "Stream", "Share", "Control"),
        ((a.name, a.stream, f"{a.share / shares:.1%}", "yes" if a.control else "") for a in arms),
    )
    say("")
    print_table(
        ("Period", "From", "Until"),
        ((n, local_time(p.start, zone), local_time(p.end, zone)) for n, p in enumerate(periods, 1)),
    )
    if experiment.washout_stream is not None:
        say(f"Between periods, everyone is on {experiment.washout_stream}.")
    say(f"\nHouseholds in each arm{', period by period' if len(periods) > 1 else ''}:")
    labels = experiment.strata or ("Stratum",)
    rows = [
        ([value or "(blank)" for value in each.stratum], each.households, each.arms.values())
        for each in balance[: _STRATA_SHOWN if experiment.strata else 0]
    ]
    totals = [
        [sum(each.arms[arm.name][n] for each in balance) for n in range(len(periods))]
        for arm in arms
    ]
    everyone = ["All", *[""] * (len(labels) - 1)], sum(each.households for each in balance), totals
    print_table(
        (*labels, "Households", *(arm.name for arm in arms)),
        (
            (*stratum, f"{households:,}", *(" ".join(f"{n:,}" for n in size) for size in sizes))
            for stratum, households, sizes in (*rows, everyone)
        ),
    )
    if len(balance) > _STRATA_SHOWN:
        say(f"{len(balance) - _STRATA_SHOWN:,} more strata are counted in All. --json lists them.")


def _show_clashes(clashes: "Sequence[Clash]", zone: "tzinfo") -> None:
    if not clashes:
        return
    say(f"\nOther plans clash with this one, for {count(len(clashes), 'household')}:")
    print_table(
        ("Household", "From", "Clash"),
        (
            (
                clash.household,
                local_time(clash.at, zone),
                f"is in the experiment {clash.experiment}"
                if clash.experiment
                else f"moves to {clash.stream or 'no stream'}",
            )
            for clash in clashes[:_CLASHES_SHOWN]
        ),
    )
    if len(clashes) > _CLASHES_SHOWN:
        say(f"... and {len(clashes) - _CLASHES_SHOWN:,} more, which --json lists.")


def _state(experiment: "Experiment") -> str:
    if experiment.state != "running" or len(experiment.periods) == 1:
        return experiment.state
    return f"running, in {f'period {experiment.period}' if experiment.period else 'a washout'}"


def _some(households: "Sequence[int]") -> str:
    more = f" and {len(households) - 10:,} more" if len(households) > 10 else ""
    return ", ".join(map(str, households[:10])) + more


group.command()(effects.analyze)
group.command()(effects.power)
