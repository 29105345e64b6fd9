"""The agent's side of the booking protocol, and all else that it tells the aggregator or hears from it."""
