"""Reads files of caps, and of a building's load."""
