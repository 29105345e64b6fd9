"""Simulated chargers, meters and cars, written from their descriptions and never from the drivers' profiles."""
