"""Chargers, meters and battery readers. Speaks amps and states; knows nothing of prices or fleets."""
