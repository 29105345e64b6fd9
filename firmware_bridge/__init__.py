"""Chargers. Speaks amps and states; knows nothing of prices or fleets."""
