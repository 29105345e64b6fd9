"""schedule.toml: reading it, editing it, and saying it in words."""
