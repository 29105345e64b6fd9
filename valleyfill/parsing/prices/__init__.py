"""Reads price files, as markets and suppliers publish them."""
