"""Writes a closed fleet: its CA, the broker's files, and each login."""
