"""Slots, trips, needs, the planner and the messages. Pure: no I/O, no clock."""
