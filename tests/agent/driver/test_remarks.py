from dataclasses import replace

import pytest

from agent.driver.schedule.file import ScheduleText
from agent.driver.schedule.remarks import remarks
from tests.agent.protocol.test_client import SETTINGS
from tests.files import at, due


@pytest.mark.parametrize(
    ("schedule", "stops_at", "said"),
    [
        ('limit = "70%"\nminimum = "75%"', 0, "minimum is 75%, which is above limit, so it counts as 70%."),
        ('limit = "70%"\ntop_up = "90%"', 0.8, "top_up is 90%, which is above limit, so it counts as 70%."),
        ('top_up = "90%"', 0.8, "top_up is 90%, which is above the car's own limit, so it counts as 80%."),
        ('caution = "balanced"', 0, "caution has no effect without learn = true."),
        (due(at("7:00", 30), 100), 0.8, "A trip needs 100%, and the car's own limit (stops_at) is 80%."),
        ("", 0.7, "A trip needs 80%"),
        pytest.param(due(at("7:00", -1), 100), 0.8, None, id="a past trip"),
        pytest.param('learn = true\ncaution = "safe"\nlimit = "70%"\ntop_up = "70%"', 0.7, None, id="all agree"),
    ],
)
def test_settings_that_will_not_do_what_they_say(schedule, stops_at, said):
    found = remarks(ScheduleText.of(schedule, "schedule.toml"), replace(SETTINGS, stops_at=stops_at), at("12:00"))
    assert [text[: len(said or "")] for text in found][:1] == ([said] if said else [])
