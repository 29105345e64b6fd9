"""What a cap would do to the fleet, tried out on a copy of the ledger."""

from dataclasses import dataclass
from datetime import tzinfo

from aggregator.allocation.allocator import Allocator
from aggregator.ledger.account import Entry, Key
from aggregator.ledger.headroom import Headroom, worst_overload_w
from aggregator.ledger.ledger import Ledger
from aggregator.operator.at_risk import AtRisk
from aggregator.operator.caps_and_prices import SlotLimits
from aggregator.operator.circuit_loads import under_the_cap
from aggregator.operator.push_results import MOST_LISTED, Result
from aggregator.operator.shed_report import later_overload
from aggregator.wording import named
from valleyfill.model.needs import SHORT_KWH
from valleyfill.model.planner import Outlook
from valleyfill.model.slots import Grid, Now

_ROUNDS = 20


@dataclass(frozen=True, slots=True)
class DryRun:
    """A cap to try, and a copy of the fleet. It shares nothing that changes, so it can run on another thread."""

    result: Result
    grid: Grid
    epoch: int
    now: Now
    entries: list[Entry]
    unreachable: set[Key]
    trusted: frozenset[str]
    headroom: Headroom  # with no power counted in it
    outlook: Outlook
    limits: SlotLimits
    zone: tzinfo

    @classmethod
    def of(cls, result: Result, ledger: Ledger, outlook: Outlook, limits: SlotLimits, zone: tzinfo) -> "DryRun":
        return cls(
            result=result,
            grid=ledger.grid,
            epoch=ledger.epoch,
            now=ledger.now,
            entries=[account.entry() for account in ledger.accounts.values()],
            unreachable={key for key, account in ledger.accounts.items() if not ledger.is_reachable(account)},
            trusted=ledger.trusted,
            headroom=ledger.headroom.copy(empty=True),
            outlook=outlook,
            limits=limits,
            zone=zone,
        )

    def run(self) -> Result:
        ledger = Ledger(self.grid, self.epoch, self.entries, self.now, self.headroom.copy())
        before = {account.key: account.missing_kwh for account in ledger.accounts.values()}
        for key in self.unreachable:
            ledger.set_online(ledger.accounts[key], False)
        ledger.trust(self.trusted)
        allocator = Allocator(ledger)
        allocator.set_outlook(self.outlook)
        ledger.follow_attendance()
        ledger.set_caps(*self.limits)
        shed_w = worst_overload_w(under_the_cap(ledger))
        effect = f"shed {shed_w / 1000:g} kW"
        if later := later_overload(ledger, self.zone):
            effect = f"stop nothing now, and recall up to {shed_w / 1000:g} kW that is booked from {later}"
        allocator.settle_with_confirmations(_ROUNDS)
        short = sorted(ledger.waiting.values(), key=lambda account: -account.missing_kwh)
        newly = sum(before[account.key] <= SHORT_KWH for account in short)
        message = f"Dry run, so nothing is changed. {self.result['message']} It would {effect}."
        if short:
            cars = named(f"{account.vehicle} ({account.missing_kwh:.1f} kWh)" for account in short)
            message += f" {len(short)} would be short, {newly} of them newly: {cars}."
        else:
            message += " No vehicle would be short."
        if left_w := worst_overload_w(under_the_cap(ledger)):
            message += f" Vehicles out of reach and failsafe reserves would keep {left_w / 1000:g} kW over the cap."
        rows = [{"vehicle": a.vehicle, "shortfall_kwh": round(a.missing_kwh, 2)} for a in short[:MOST_LISTED]]
        result = self.result | {"message": message, "shed_kw": shed_w / 1000, "short": rows}
        return AtRisk.of(ledger).added_to(result, self.zone)
