"""Logs of charging sessions and of trips."""
