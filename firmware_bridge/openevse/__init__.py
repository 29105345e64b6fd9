"""The driver for OpenEVSE, and its serial protocol."""
