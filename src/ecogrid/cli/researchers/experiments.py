"""`experiment` and `undo`."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ecogrid.cli.console import JsonOption, count, local_time, note, print_json, print_table, say
from ecogrid.cli.options import (
    NEGATIVE_NUMBERS,
    DryRunOption,
    ReasonOption,
    open_market,
    refuse_unknown_options,
)
from ecogrid.cli.questions import Caution, DisplaceOption, YesOption
from ecogrid.cli.researchers import effects
from ecogrid.model.prices import format_value

if TYPE_CHECKING:
    from collections.abc import Sequence
    from datetime import tzinfo

    from ecogrid.market.experiments.arm_prices import ArmPrices
    from ecogrid.market.experiments.checks import Balance, Clash
    from ecogrid.market.experiments.planning import ExperimentPlan
    from ecogrid.market.experiments.records import Experiment
    from ecogrid.market.reversals import Reversal
    from ecogrid.market.settings import MarketSettings

_CLASHES_SHOWN = 20
_STRATA_SHOWN = 60

group = typer.Typer(help="Plan, run and stop randomized experiments.", no_args_is_help=True)

DesignArgument = Annotated[Path, typer.Argument(metavar="FILE.toml", help="The design.")]
NameArgument = Annotated[str, typer.Argument(metavar="NAME", help="The experiment.")]
OverrideOption = Annotated[
    bool, typer.Option("--displace", help="Override other moves during the experiment.")
]


@group.command()
def plan(ctx: typer.Context, file: DesignArgument, as_json: JsonOption = False) -> None:
    """Show what a design would do: its periods, balance, prices and any clash. Nothing is changed.

    It exits with 1 if there is a clash.
    """
    market = open_market(ctx)
    found = market.experiments.plan(file)
    _show_plan(found, market.settings.market, Caution(yes=True), as_json)
    if not as_json:
        advice = "" if found.clashes else " No clashes: `ecogrid experiment apply` will commit it."
        say(f"\nNothing has been changed.{advice}")
    if found.clashes:
        raise typer.Exit(1)


@group.command()
def apply(
    ctx: typer.Context,
    file: DesignArgument,
    displace: OverrideOption = False,
    reason: ReasonOption = None,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Allocate the households and plan all of their moves, in one transaction."""
    market, caution = open_market(ctx), Caution(yes)
    if caution.asks:
        found = market.experiments.plan(file)
        if displace or not found.clashes:  # Or else it is refused below.
            caution.warn_of(found.warnings)
            caution.confirm()
    done = market.experiments.apply(file, displace=displace, reason=reason)
    _show_plan(done, market.settings.market, caution, as_json)
    if not as_json:
        say(f"\nApplied {done.experiment.name} (change {done.experiment.change}).")


@group.command()
def enrol(
    ctx: typer.Context,
    name: NameArgument,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A roster, with the columns of the strata.")
    ],
    sheet: Annotated[str | None, typer.Option(help="The workbook's sheet.")] = None,
    skip_hidden: Annotated[
        bool, typer.Option("--skip-hidden", help="Leave out rows that the sheet hides.")
    ] = False,
    displace: OverrideOption = False,
    reason: ReasonOption = None,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Allocate a roster's new households at random. Every earlier allocation stays."""
    market, caution = open_market(ctx), Caution(yes or dry_run)
    act = partial(
        market.experiments.enrol,
        name,
        file,
        sheet=sheet,
        skip_hidden=skip_hidden,
        displace=displace,
        reason=reason,
    )
    if caution.asks:
        caution.warn_of(act(dry_run=True).warnings)
        caution.confirm()
    done = act(dry_run=dry_run)
    caution.warn_of(done.warnings)
    if as_json:
        print_json(done)
        return
    start = local_time(done.start, market.settings.market.zone)
    what = f"{count(len(done.participants), 'household')} in {name}, from {start}"
    if dry_run:
        say(f"Dry run, so nothing is changed. It would enrol {what}.")
    elif done.change is None:
        say(f"Nobody in {file.name} is new to {name}.")
    else:
        say(f"Enrolled {what} (change {done.change}).")
        arms = Counter(", ".join(each.arms) for each in done.participants)
        print_table(("Arms", "Households"), sorted(arms.items()))
    if done.known:
        say(f"Allocated before, and left as they are: {count(done.known, 'household')}.")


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
    """Show an experiment as it stands: its balance, who has left or been moved, and edits."""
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
    if late := [each.household for each in found.participants if each.enrolled]:
        say(f"Enrolled late: {_some(late)}.")
    if found.edits:
        say("\nIts streams have been edited since it was applied:")
        print_table(
            ("Change", "When", "Who", "Action", "What", "Why"),
            (
                (c.id, local_time(c.at, zone), c.who, c.action, c.summary, c.reason)
                for c in found.edits
            ),
        )


@group.command()
def cancel(
    ctx: typer.Context,
    name: NameArgument,
    reason: ReasonOption = None,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Stop an experiment now. Its future moves are withdrawn, and the past is kept."""
    experiments, caution = open_market(ctx).experiments, Caution(yes)
    if experiments.get(name).state == "running":
        caution.warn(f"The experiment {name} is running, and cannot be resumed once cancelled.")
        caution.confirm()
    done = experiments.cancel(name, reason=reason)
    _report(done, f"Cancelled {name}, and put", "back", caution, as_json)


@group.command(context_settings=NEGATIVE_NUMBERS)
def withdraw(
    ctx: typer.Context,
    name: NameArgument,
    numbers: Annotated[list[str], typer.Argument(metavar="NUMBER...", help="DSO install numbers.")],
    reason: ReasonOption = None,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Take households out of an experiment, from now. The others stay in their arms."""
    refuse_unknown_options(name, *numbers)
    experiments, caution = open_market(ctx).experiments, Caution(yes)
    final = f"Once withdrawn, {_some(numbers)} cannot rejoin {name}."
    if caution.asks and experiments.get(name).state in ("planned", "running"):
        caution.warn(final)
        caution.confirm()
    done = experiments.withdraw(name, numbers, reason=reason)
    if not caution.asks:
        note(final)
    _report(done, "Withdrew", f"from {name}", caution, as_json)


def undo(
    ctx: typer.Context,
    change: Annotated[int, typer.Argument(metavar="CHANGE", help="Its number in `ecogrid log`.")],
    reason: ReasonOption = None,
    displace: DisplaceOption = False,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Take back what a change has not yet done: to households, prices or a stream."""
    market, caution = open_market(ctx), Caution(yes)
    if caution.asks:
        _warn_of(market.undo(change, displace=displace, dry_run=True), caution)
        caution.confirm()
    done = market.undo(change, reason=reason, displace=displace)
    _warn_of(done, caution)
    if as_json or done.households:
        _report(done, f"Undid change {change}, and put", "back", caution, as_json)
    elif done.prices:
        start, end = (local_time(edge, market.settings.market.zone) for edge in done.prices)
        say(f"Undid change {change} from {start} until {end} (change {done.change}).")
    else:
        say(f"Undid change {change} (change {done.change}).")
    if not as_json:
        say(f"Change {change} was {done.undone}.")


def _report(done: "Reversal", verb: str, what: str, caution: Caution, as_json: bool) -> None:
    _warn_of(done, caution)
    if as_json:
        print_json(done)
    else:
        say(f"{verb} {count(done.households, 'household')} {what} (change {done.change}).")


def _warn_of(done: "Reversal", caution: Caution) -> None:
    caution.warn_of(done.warnings)
    if done.stranded:
        who = _some(done.stranded)
        caution.warn(f"Left on no stream, since theirs is retired: {who}. Assign them.")


def _show_plan(
    found: "ExperimentPlan", settings: "MarketSettings", caution: Caution, as_json: bool
) -> None:
    if as_json:
        print_json(found)
    else:
        _show_design(found.experiment, found.fingerprint, found.balance, settings.zone)
        _show_prices(found.prices, settings.currency)
        _show_clashes(found.clashes, settings.zone)
    caution.warn_of(found.warnings)


def _show_prices(prices: "Sequence[ArmPrices]", currency: str) -> None:
    say(f"\nPrices known so far, in {currency}/MWh:")
    print_table(
        ("Arm", "Period", "Known", "Lowest", "Mean", "Highest"),
        (
            (
                *(row.arm, row.period, f"{row.known:.0%}" if row.known else "none"),
                *(
                    None if v is None else format_value(v)
                    for v in (row.lowest, row.mean, row.highest)
                ),
            )
            for row in prices
        ),
    )


def _show_design(
    experiment: "Experiment", fingerprint: str, balance: "Sequence[Balance]", zone: "tzinfo"
) -> None:
    arms, periods = experiment.arms, experiment.periods
    say(f"{experiment.name}: {experiment.design}, {count(experiment.households, 'household')}")
    if experiment.description:
        say(experiment.description.strip())
    locked = ", locked" if experiment.locked else ""
    say(f"Seed {experiment.seed}, allocation {fingerprint}{locked}\n")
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


def _some(households: "Sequence[int | str]") -> str:
    more = f" and {len(households) - 10:,} more" if len(households) > 10 else ""
    return ", ".join(map(str, households[:10])) + more


group.command()(effects.analyze)
group.command()(effects.power)
