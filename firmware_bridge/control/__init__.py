"""The control loop that drives every model of charger, and its guard."""
