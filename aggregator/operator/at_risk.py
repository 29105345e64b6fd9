"""Which chargers could pass a scheduled cap if they were left without their agents, and by how much."""

import bisect
from dataclasses import dataclass
from datetime import tzinfo

from aggregator.ledger.ledger import Ledger
from aggregator.operator.push_results import MOST_LISTED, Result
from aggregator.wording import named
from valleyfill.parsing.text import spoken


@dataclass(frozen=True, slots=True)
class AtRisk:
    """The failsafe reserves that do not fit under the cap while they count against it."""

    most_w: int = 0  # over the cap, in the worst slot
    from_s: float = 0.0
    vehicles: tuple[tuple[str, int], ...] = ()  # each with its reserve, the largest first

    @classmethod
    def of(cls, ledger: Ledger) -> "AtRisk":
        if not (over := ledger.headroom.at_risk_w()):
            return cls()
        slots = sorted(over)
        reserves_w: dict[str, int] = {}
        for account in ledger.with_failsafe.values():
            for run, reserved in account.reserves.runs():
                is_over = bisect.bisect_left(slots, run.start) < bisect.bisect_left(slots, run.stop)
                if is_over and reserved.scheduled_w > reserves_w.get(account.vehicle, 0):
                    reserves_w[account.vehicle] = reserved.scheduled_w
        return cls(
            most_w=max(over.values()),
            from_s=max(ledger.now.utc_s, slots[0] * ledger.grid.slot_s),
            vehicles=tuple(sorted(reserves_w.items(), key=lambda pair: (-pair[1], pair[0]))),
        )

    def sentence(self, zone: tzinfo) -> str:
        if not self.most_w:
            return ""
        chargers = named(f"{vehicle} ({watts / 1000:g} kW)" for vehicle, watts in self.vehicles)
        return (
            f"From {spoken(self.from_s, zone)}, {self.most_w / 1000:g} kW over the cap is at risk, "
            f"from chargers that go on without their agents: {chargers}."
        )

    def as_json(self) -> Result:
        rows = [{"vehicle": vehicle, "kw": watts / 1000} for vehicle, watts in self.vehicles[:MOST_LISTED]]
        return {"at_risk_kw": self.most_w / 1000, "at_risk": rows}

    def added_to(self, result: Result, zone: tzinfo) -> Result:
        return result | self.as_json() | {"message": f"{result['message']} {self.sentence(zone)}".strip()}
