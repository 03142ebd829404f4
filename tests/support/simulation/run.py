"""One seed: slots full of trouble, then calm ones, then a look at the record."""

import random
import shutil
import tempfile
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from ecogrid.client.listening import announcement_feed, follower, listener, price_feed
from ecogrid.clock import SimulatedClock
from ecogrid.market.market import Market
from ecogrid.model.times import floor_time
from support.markets import DAY, HOUR, MINUTE, NOON, trust_of
from support.simulation.operator import FLAT, HOUSEHOLDS, PARTY, Operator
from support.simulation.optimizer import Optimizer
from support.simulation.record import Heard, check_audit, check_export, check_proof
from support.simulation.shortcuts import shortcuts
from support.simulation.world import Violation, World

SECOND = timedelta(seconds=1)
TROUBLED_SLOTS, CALM_SLOTS, PROOFS = 6, 2, 2
CLOCK_ERRORS = [3 * SECOND, 7 * MINUTE, 2 * HOUR, 2 * DAY]
CLOCK_ERRORS += [-error for error in CLOCK_ERRORS] + [365 * DAY]
LOSSES = [
    ("full",),
    ("changes",),
    ("current",),
    ("full", "changes"),
    ("full", "changes", "current", "crl"),
    ("rtm",),
]


@contextmanager
def simulator(parent=None):
    """Yields a function that runs a seed. The keys and the empty market are made once for all."""
    with tempfile.TemporaryDirectory(dir=parent) as name, shortcuts():
        plain, with_party = Path(name) / "plain", Path(name) / "with-party"
        with Market.create(plain, clock=SimulatedClock(NOON - HOUR), who="operator") as market:
            for stream, price in FLAT.items():
                market.streams.add(stream, flat=price)
            market.assign(HOUSEHOLDS, "a")
            trust = trust_of(market)
        with Market.open(shutil.copytree(plain, with_party), clock=market.clock) as market:
            market.parties.add(PARTY, portfolio=HOUSEHOLDS[:2])

        def run(seed, say=lambda line: None, only=None):
            with ExitStack() as stack:
                (folder := Path(name) / "run").mkdir()
                stack.callback(shutil.rmtree, folder)
                template = with_party if has_portfolio(seed) else plain
                Run(seed, template, trust, folder, stack, say).play(only)

        yield run


def has_portfolio(seed):
    return seed % 2 == 1


class Run:
    def __init__(self, seed, template, trust, folder, stack, say):
        self._random, self._folder, self._say = random.Random(seed), folder, say
        self.world = world = World()
        for module in (announcement_feed, follower, listener, price_feed):
            steady = SimpleNamespace(monotonic=world.monotonic)
            stack.enter_context(patch.object(module, "time", steady))
        self._party = party = PARTY if has_portfolio(seed) else None
        self.operator = operator = Operator(
            world, template, folder, forecasts=seed % 11 == 0, portfolios=bool(party)
        )
        stack.callback(operator.close)
        self.optimizers = [
            Optimizer("fleet", world, operator, trust, state_dir=folder / "state", party=party),
            Optimizer(
                "pump",
                world,
                operator,
                trust,
                households=HOUSEHOLDS[:1],
                party=self._random.choice([party, None]),
            ),
        ]
        # It has a perfect line and the market's clock, and stands for what households were told.
        self.witness = Optimizer("witness", world, operator, trust)
        self.witness.clock = operator.clock
        for optimizer in (*self.optimizers, self.witness):
            stack.callback(optimizer.stop)
        self._heard = []
        self._longest_slot = operator.slot
        self._mends = []
        # Each seed leaves out some kinds of trouble, so that the others meet more often.
        troubles = [name for name in dir(self) if name.startswith("trouble_")]
        self._troubles = self._random.sample(troubles, self._random.randint(2, len(troubles)))

    def play(self, only=None):
        """`only` names the troubles to draw from, in place of those that the seed chose."""
        self._troubles = [f"trouble_{name}" for name in only] if only else self._troubles
        self._step()
        self.operator.back_up()
        for _ in range(TROUBLED_SLOTS):
            self._slot(troubled=True)
        self._mend(everything=True)
        if self.operator.needs_rotation():
            self._do("rotates, as the alarm asks", self.operator.rotate, revoke=False)
        for _ in range(CALM_SLOTS):
            self._slot(troubled=False)
        self._check_recovery()
        self._check_record()

    def _slot(self, *, troubled):
        """From one slot's start to the next. Things happen between that and the lead."""
        world, market = self.world, self.operator.market.settings.market
        for _ in range(2 if troubled else 0):
            world.time += self._random.randint(10, 100) * SECOND
            self._mend()
            self._work()
            getattr(self, self._random.choice(self._troubles))()
            self._step()
        following = floor_time(world.time, self.operator.slot) + self.operator.slot
        if self._random.random() < 0.4 and following - market.lead > world.time:
            world.time = following - market.lead
            self._step()
        world.time = following
        self._step()

    def _step(self):
        operator = self.operator
        issuing = operator.step()
        self._longest_slot = max(self._longest_slot, operator.slot)
        for optimizer in (*self.optimizers, self.witness):
            optimizer.step()
            optimizer.check(2 * self._longest_slot)
        right = not operator.clock.error
        if issuing and right and not (self.world.dropped or operator.announcer_stuck):
            for household in HOUSEHOLDS:
                stream, price = self.witness.answer(household)
                if stream != "unknown":
                    self._heard.append(Heard(self.world.time, household, stream, price))

    def _work(self):
        choose, operator = self._random.choice, self.operator
        if self._random.random() < 0.5:
            household, stream = choose([7, *HOUSEHOLDS]), choose([*FLAT, *FLAT, None])
            delay, length = choose([0, 0, 4, 11]) * MINUTE, choose([None, None, 9 * MINUTE])
            self._do("moves", operator.move, household, stream, delay, length)
        if self._party and self._random.random() < 0.2:
            self._do("gives or takes", operator.give_or_take, choose(HOUSEHOLDS))
        if self._random.random() < 0.4:
            price = choose([*FLAT]), self._random.randint(101, 899)
            span = self._random.randint(2, 12) * MINUTE, choose([1, 10]) * MINUTE
            self._do("prices", operator.set_price, *price, *span)

    def trouble_line_loses(self):
        optimizer = self._random.choice(self.optimizers)
        self._for_a_while(optimizer.name, optimizer.line, "withheld", self._random.choice(LOSSES))

    def trouble_broker_drops(self):
        self._for_a_while("broker", self.world, "dropped", self._random.choice(LOSSES))

    def trouble_outage(self):
        optimizer = self._random.choice(self.optimizers)
        self._do(f"cuts off {optimizer.name}", optimizer.line.connect, False)
        self._later(f"connects {optimizer.name}", lambda: optimizer.line.connect(True))

    def trouble_replay(self):
        optimizer = self._random.choice(self.optimizers)
        for topic, payloads in sorted(optimizer.line.carried.items()):
            if self._random.random() < 0.3:
                self._tell(f"replays {topic} to {optimizer.name}")
                optimizer.line.deliver(topic, self._random.choice(payloads))

    def trouble_reader_clock(self):
        optimizer, error = self._random.choice(self.optimizers), self._random.choice(CLOCK_ERRORS)
        self._for_a_while(f"{optimizer.name}'s clock", optimizer.clock, "error", error)

    def trouble_market_clock(self):
        error = self._random.choice(CLOCK_ERRORS)
        self._for_a_while("market's clock", self.operator.clock, "error", error)
        self.operator.prune()

    def trouble_stuck_announcer(self):
        self._for_a_while("market", self.operator, "announcer_stuck", True)

    def trouble_reader_restart(self):
        optimizer = self._random.choice(self.optimizers)
        self._do(f"restarts {optimizer.name}", optimizer.stop)

    def trouble_market_restart(self):
        operator = self.operator
        self._do("stops the market", operator.stop)
        self._later("starts the market", lambda: operator.serving or operator.start(), most=2)

    def trouble_restore(self):
        if self._random.random() < 0.4:
            self._do("backs up", self.operator.back_up)
        else:
            self._do("restores", self.operator.restore)
            # Only its clock tells a restored market how much it has lost.
            self._heard = [each for each in self._heard if each.at <= self.operator.clock.now()]

    def trouble_rotation(self):
        self._do("rotates", self.operator.rotate, revoke=self._random.random() < 0.5)

    def trouble_slot_length(self):
        self._do("changes slots", self.operator.change_slot, self._random.choice([240, 300, 900]))

    def _for_a_while(self, whose, target, name, value):
        usual = type(value)()
        self._tell(f"{whose}: {name} = {value}")
        setattr(target, name, value)
        self._later(f"{whose}: {name} ends", lambda: setattr(target, name, usual))

    def _later(self, what, mend, most=8):
        self._mends.append([self._random.randint(1, most), what, mend])

    def _mend(self, *, everything=False):
        for entry in [*self._mends]:
            entry[0] -= 1
            if everything or not entry[0]:
                self._mends.remove(entry)
                self._do(*entry[1:])

    def _do(self, what, action, *arguments, **options):
        self._tell(" ".join(map(str, [what, *arguments, *options.items()])))
        action(*arguments, **options)

    def _tell(self, what):
        self._say(f"{self.world.time:%H:%M:%S} {what}")

    def _check_recovery(self):
        market, now = self.operator.market, self.world.time
        for optimizer in (*self.optimizers, self.witness):
            for household in optimizer.households:
                stream = self.operator.versions[-1].stream(household, now, optimizer.party)
                sent = market.prices.sent(stream, now, now + SECOND) if stream in FLAT else []
                wanted = stream, sent[0].price if stream in FLAT else None
                if (found := optimizer.answer(household)) != wanted:
                    what = f"{optimizer.name} has {found} for {household}, and not {wanted}"
                    raise Violation("recovery", what)

    def _check_record(self):
        market = self.operator.market
        check_audit(market)
        check_export(market, self._heard, self._folder / "slots.csv")
        for number, heard in enumerate(self._random.choices(self._heard, k=PROOFS)):
            check_proof(market, heard, self._folder / f"proof{number}")
