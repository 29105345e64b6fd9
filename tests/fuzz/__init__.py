"""Feeds each parser damaged input: python -m tests.fuzz --help."""
