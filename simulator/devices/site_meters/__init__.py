"""Simulated site meters, and the contact of a grid operator's dimming signal."""
