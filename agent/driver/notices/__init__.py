"""Notices to the driver, through apprise."""
