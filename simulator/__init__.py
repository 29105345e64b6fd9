"""Simulated cars and chargers, and the demo."""
