"""`undo`: taking back whatever a logged change has not yet done. The past is never rewritten."""

from dataclasses import replace

from sqlalchemy import Connection

from ecogrid.errors import InputError
from ecogrid.market import log, reversals, streams
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.context import Context
from ecogrid.market.experiments import records, registry
from ecogrid.market.households.rules import whole_milliseconds
from ecogrid.market.prices import edits
from ecogrid.market.reversals import Reversal
from ecogrid.model.times import from_micros

_OF_HOUSEHOLDS = ("assign", "unassign", records.APPLY, records.ENROL)


def undo(
    context: Context, number: int, reason: str | None, *, displace: bool, dry_run: bool
) -> Reversal:
    with log.transaction(context, dry_run=dry_run) as db:
        undone = log.find_change(db, number)
        told = f"{undone.action}: {undone.summary}"
        what = f"{number} ({told})"
        if undone.action == streams.EDIT and undone.details:
            warnings = streams.Streams(context).undo_edit(db, undone, reason, displace)
            return Reversal(log.last_change(db), 0, (), tuple(warnings), undone=told)
        if undone.action not in (*_OF_HOUSEHOLDS, log.PRICES):
            raise InputError(
                f"Change {what} cannot be undone: only assignments, prices, `stream edit`, "
                "`experiment apply` and `experiment enrol` can. Make a new change instead."
            )
        if by := edits.undone_by(db, number) or reversals.taken_back_by(db, number):
            raise InputError(f"Change {what} has already been taken back, by change {by}.")
        change = log.record(db, context, log.UNDO, f"change {what}", reason)
        if undone.action == log.PRICES:
            done = _undo_prices(db, context, number, change)
        else:
            done = _undo_moves(db, context, number, change, displace)
        if done is None:
            raise InputError(
                f"Change {what} has nothing left to take back: what is final or past is never "
                "rewritten. Make a new change for what is still to come."
            )
        return replace(done, undone=told)


def _undo_prices(db: Connection, context: Context, number: int, change: int) -> Reversal | None:
    span = edits.take_back(db, context.settings.market, number, change, context.clock.now())
    return None if span is None else Reversal(change, 0, (), prices=span)


def _undo_moves(
    db: Connection, context: Context, number: int, change: int, displace: bool
) -> Reversal | None:
    now, catalogue = whole_milliseconds(context.clock.now()), Catalogue(db, context.settings)
    if not reversals.lasts_beyond(db, number, now):
        return None
    later = reversals.later_assignments(db, number, now)
    warnings = []
    experiment = records.experiment_of(db, catalogue, number, from_micros(now))
    applied = experiment is not None and experiment.change == number
    if experiment is not None and experiment.state == "running":
        if applied and experiment.locked and not displace:
            raise InputError(
                f"The experiment {experiment.name!r} is locked, and running. To stop it, use "
                "`ecogrid experiment cancel`, or --displace."
            )
        if applied:
            warnings.append(f"This cancels the running experiment {experiment.name}, for good.")
        elif records.enrolment_start(db, number) < now:
            if experiment.locked and not displace:
                raise InputError(
                    f"The experiment {experiment.name!r} is locked, and these households have "
                    "begun it. Use `ecogrid experiment withdraw`, or --displace."
                )
            warnings.append(f"This withdraws households that have begun {experiment.name}.")
    elif experiment is not None and applied:
        warnings.append(f"This cancels the planned experiment {experiment.name}.")
    if applied:
        done = registry.take_back(db, catalogue, number, change, now)
    else:
        households = reversals.households_of(db, number)
        done = reversals.reverse(db, catalogue, {number: households}, change, now)
    if later:
        warnings.append(
            f"Later assignments of these households still hold: {', '.join(map(str, later))}. "
            "See `ecogrid log`."
        )
    return replace(done, warnings=(*warnings, *done.warnings))
