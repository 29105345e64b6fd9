"""Drivers for chargers, meters and state-of-charge readers. They speak amps, and know nothing of prices or fleets."""
