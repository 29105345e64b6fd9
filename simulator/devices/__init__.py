"""Devices written from their descriptions, never from the drivers' profiles."""
