"""Weeks of life on the daemons' cores, with cars and drivers that do not keep to their config."""
