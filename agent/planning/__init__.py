"""The cheapest plan that makes every trip, by the prices and the room that the fleet has published."""
