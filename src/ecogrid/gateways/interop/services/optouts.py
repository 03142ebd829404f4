"""EiOptout: a VEN will not respond to one event, or for a while. Its constraints stay."""

from datetime import datetime
from typing import Annotated, Self

from pydantic import Field, model_validator

from ecogrid.errors import InputError, NotFoundError
from ecogrid.gateways.interop.node import Call, check_modification
from ecogrid.gateways.interop.records import Record, Records
from ecogrid.gateways.interop.services.events import OptType, own_event
from ecogrid.gateways.interop.values import Count, Id, Period, Text, Time, Value


class OptState(Value):
    opt_type: OptType = OptType.OUT
    """`optIn` takes back earlier opt-outs, for the same event or periods."""
    event_id: Id | None = None
    schedule: Annotated[tuple[Period, ...], Field(max_length=100)] = ()
    """With an event too, only these periods of it are meant."""
    reason: Text = ""
    resources: Annotated[tuple[Id, ...], Field(max_length=200)] = ()
    """With these or `assets`, it is only recorded, and the VEN stays committed."""
    assets: Annotated[tuple[Id, ...], Field(max_length=200)] = ()

    @model_validator(mode="after")
    def _says_when(self) -> Self:
        if self.event_id is None and not self.schedule:
            raise InputError("An opt must name an event or have a schedule.")
        return self


class Optout(Record):
    modification_number: int = 0
    state: OptState
    until: Time
    deleted: Time | None = None


OPTOUTS = Records("optout", Optout, lambda optout: optout.deleted or optout.until)


def create(call: Call, state: OptState) -> Optout:
    """Opt out of an event, or of whatever events fall within a schedule."""
    optout = Optout(id=OPTOUTS.new_id(), state=state, until=_until(call, state))
    return OPTOUTS.add(call, call.ven(), optout)


def change(call: Call, optout_id: Id, modification_number: Count, state: OptState) -> Optout:
    """Replace the state of one of the VEN's opt-outs."""
    (optout,) = request(call, optout_id)
    check_modification("opt-out", optout.modification_number, modification_number)
    number, until = modification_number + 1, _until(call, state)
    return OPTOUTS.replace(call, optout.but(state=state, until=until, modification_number=number))


def delete(call: Call, optout_id: Id) -> Optout:
    """Delete one of the VEN's opt-outs."""
    optout = OPTOUTS.own(call, call.ven(), optout_id)
    return optout if optout.deleted else OPTOUTS.replace(call, optout.but(deleted=call.now))


def request(call: Call, optout_id: Id | None = None, ven: Id | None = None) -> list[Optout]:
    """The VEN's opt-outs that are not over. An operator names the VEN."""
    party = call.ven(ven)
    if optout_id is None:
        return OPTOUTS.of(call, party)
    optout = OPTOUTS.own(call, party, optout_id)
    if optout.deleted:
        raise NotFoundError(f"The opt-out {optout_id!r} has been deleted.")
    return [optout]


def put(call: Call, name: str, state: OptState, until: datetime | None = None) -> Optout:
    """Create or replace the opt-out that the VEN knows by a name of its own.

    With `until`, the caller has found the event, which need not be one of the operator's.
    """
    ven = call.ven()
    optout = Optout(id=OPTOUTS.id_for(ven, name), state=state, until=until or _until(call, state))
    return OPTOUTS.put(call, ven, optout)


def _until(call: Call, state: OptState) -> datetime:
    ven = call.ven()
    if state.event_id is not None:
        return own_event(call, ven, state.event_id).intervals[-1].end
    if (until := max(period.end for period in state.schedule)) <= call.now:
        raise InputError("The schedule is over. Give a period that is still to end.")
    return until
