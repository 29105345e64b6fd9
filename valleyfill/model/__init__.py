"""The model of charging: slots, trips, needs, tariffs and the planner. Pure: no I/O, no clock."""
