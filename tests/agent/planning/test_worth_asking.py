"""Whether a new plan is worth a request."""

import pytest

from agent.planning.worth_asking import is_gain
from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs, Stay
from valleyfill.model.planner import Outlook
from valleyfill.model.slots import Booking


@pytest.mark.parametrize(("leave_s", "handed_back"), [(600, True), (3600, False)])
def test_a_small_top_up_is_handed_back_only_if_the_car_will_be_gone(leave_s, handed_back):
    needs = Needs(0, 5, 10, (Stay(0, leave_s, 5),))
    old = Booking({}, {5: 1380})
    assert is_gain(Booking(), old, needs, Limits(1380, 3680), Outlook(300, 0, [0.2] * 12), 0.2) is handed_back
