"""The charger as the decisions see it: its limits, its meter, and the current that a grant allows."""
