"""What the aggregator makes of its clock after a restart."""

import pytest

from aggregator.ledger.clock_steps import ClockEpoch, ClockStep, FleetClock
from valleyfill.model.slots import Now


@pytest.mark.parametrize(
    ("was_synchronised", "boot_id", "synchronised", "now", "step"),
    [
        pytest.param(False, "boot", False, Now(1500, 500), None, id="the same boot, unbroken"),
        pytest.param(False, "boot", True, Now(5400, 500), ClockStep(3900), id="NTP came while it was stopped"),
        pytest.param(True, "other", True, Now(9000, 20), None, id="a reboot with NTP on both sides"),
        pytest.param(False, "other", True, Now(9000, 20), ClockStep(None), id="a reboot of a clock that was never set"),
    ],
)
def test_a_restart(was_synchronised, boot_id, synchronised, now, step):
    clock = FleetClock(ClockEpoch(7, "boot", 1000, was_synchronised), boot_id, synchronised, now)
    assert clock.check(now) == step
    assert (clock.clock_epoch.number == 7) == (step is None)


@pytest.mark.parametrize(("ntp_comes", "step"), [(True, None), (False, ClockStep(None))])
def test_after_a_reboot_it_waits_five_minutes_for_ntp(ntp_comes, step):
    clock = FleetClock(ClockEpoch(7, "boot", 1000), "other", False, Now(100, 0))
    assert (clock.check(Now(399, 299)), clock.in_doubt) == (None, True)
    clock.set_synchronised(ntp_comes)
    assert (clock.check(Now(401, 301)), clock.in_doubt) == (step, False)
