"""All that a driver sees and sets: the schedule, controls, reports, notices, the page and Home Assistant."""
