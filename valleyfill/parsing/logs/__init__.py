"""Reads logs of charging sessions and of trips."""
