"""EiContract: what two parties have agreed. It is made, changed and cancelled only by both."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated

from pydantic import Field

from ecogrid.errors import InputError
from ecogrid.gateways.interop.errors import ConflictError
from ecogrid.gateways.interop.node import Call, check_modification
from ecogrid.gateways.interop.records import Record, Records, counterparty_of
from ecogrid.gateways.interop.values import (
    EVERYONE,
    Amount,
    Count,
    Id,
    Intervals,
    PriceInterval,
    Time,
    Value,
)


class Side(StrEnum):
    BUY = "buy"
    SELL = "sell"


class Delivery(PriceInterval):
    quantity: Annotated[Amount, Field(gt=0)]
    """In MWh, over the whole interval."""


class ContractStatus(StrEnum):
    PROPOSED = "proposed"
    ACTIVE = "active"
    COMPLETED = "completed"
    EXPIRED = "expired"
    """Its delivery was to begin before the counterparty had agreed."""
    CANCELLED = "cancelled"


class Proposal(Value):
    party: str
    intervals: tuple[Delivery, ...] | None
    """With none, it proposes to cancel the contract."""


class Contract(Record):
    modification_number: int = 0
    status: ContractStatus
    buyer: str
    seller: str
    currency: str
    intervals: tuple[Delivery, ...]
    tender_id: Id | None = None
    proposal: Proposal | None = None
    """It takes effect when the other party sends the same."""
    modified: Time

    def ends(self) -> datetime:
        if self.status is ContractStatus.CANCELLED:
            return self.modified
        agreed = self.status is not ContractStatus.PROPOSED
        return self.intervals[-1].end if agreed else self.intervals[0].start

    def at(self, now: datetime) -> "Contract":
        if self.status is ContractStatus.CANCELLED or now < self.ends():
            return self
        agreed = self.status is ContractStatus.ACTIVE
        status = ContractStatus.COMPLETED if agreed else ContractStatus.EXPIRED
        return self.but(status=status, proposal=None)


CONTRACTS = Records("contract", Contract, Contract.ends, max_open=1000)


def create(call: Call, counterparty: Id, side: Side, intervals: Intervals[Delivery]) -> Contract:
    """Propose a contract. The counterparty agrees by EiChangeContract with the same intervals."""
    party = call.party()
    if counterparty == EVERYONE:
        raise InputError("A contract has one counterparty. To offer to all, create a tender.")
    name, counterparty_id = counterparty_of(call, counterparty)
    require_future(call, intervals)
    contract = between(call, CONTRACTS.new_id(), party.name, side, name, intervals).but(
        status=ContractStatus.PROPOSED, proposal=Proposal(party=party.name, intervals=intervals)
    )
    return CONTRACTS.add(call, party, contract, counterparty_id)


def change(
    call: Call, contract_id: Id, modification_number: Count, intervals: Intervals[Delivery]
) -> Contract:
    """Propose other intervals, or agree to those that the other party has proposed."""
    contract = _still_open(call, contract_id, modification_number)
    if not call.is_registered(CONTRACTS.other_party(call, contract)):
        raise ConflictError(
            "The other party is no longer registered, so nothing can be agreed with it."
        )
    if contract.status is ContractStatus.PROPOSED:
        require_future(call, intervals)
    elif _begun(call, intervals) != _begun(call, contract.intervals):
        raise ConflictError("An interval that has begun cannot change. Repeat those as they are.")
    if _agrees(call, contract, intervals):
        return _save(call, contract, status=ContractStatus.ACTIVE, intervals=intervals)
    return _save(call, contract, Proposal(party=call.party().name, intervals=intervals))


def cancel(call: Call, contract_id: Id, modification_number: Count) -> Contract:
    """Propose to cancel, or agree to. A party alone cancels one that is only proposed, or whose
    other party the operator has removed."""
    contract = _still_open(call, contract_id, modification_number)
    other = CONTRACTS.other_party(call, contract)
    alone = all(party.id != other for party in call.node.market.parties.list())
    if alone or contract.status is ContractStatus.PROPOSED or _agrees(call, contract, None):
        return _save(call, contract, status=ContractStatus.CANCELLED)
    return _save(call, contract, Proposal(party=call.party().name, intervals=None))


def request(
    call: Call, contract_id: Id | None = None, after: Id | None = None, ended: bool = False
) -> list[Contract]:
    """The contracts in which the caller is the buyer or the seller."""
    return [found.at(call.now) for found in CONTRACTS.page(call, contract_id, after, ended)]


def between(
    call: Call, id: str, party: str, side: Side, other: str, intervals: tuple[Delivery, ...]
) -> Contract:
    """An active contract, in which `party` takes `side`."""
    buyer, seller = (party, other) if side is Side.BUY else (other, party)
    return Contract(
        id=id,
        status=ContractStatus.ACTIVE,
        buyer=buyer,
        seller=seller,
        currency=call.node.market.settings.market.currency,
        intervals=intervals,
        modified=call.now,
    )


def require_future(call: Call, intervals: tuple[Delivery, ...]) -> None:
    if _begun(call, intervals):
        raise InputError("The delivery has begun already. Let it start later than now.")


def _begun(call: Call, intervals: tuple[Delivery, ...]) -> list[Delivery]:
    return [interval for interval in intervals if interval.start <= call.now]


def _still_open(call: Call, contract_id: str, modification_number: int) -> Contract:
    (contract,) = request(call, contract_id)
    if contract.status not in (ContractStatus.PROPOSED, ContractStatus.ACTIVE):
        raise ConflictError(f"The contract is {contract.status}, so it stays as it is.")
    check_modification("contract", contract.modification_number, modification_number)
    return contract


def _agrees(call: Call, contract: Contract, intervals: tuple[Delivery, ...] | None) -> bool:
    proposal = contract.proposal
    return (
        proposal is not None
        and proposal.party != call.party().name
        and proposal.intervals == intervals
    )


def _save(
    call: Call, contract: Contract, proposal: Proposal | None = None, **changes: object
) -> Contract:
    number = contract.modification_number + 1
    changed = contract.but(
        proposal=proposal, modification_number=number, modified=call.now, **changes
    )
    return CONTRACTS.replace(call, changed)
