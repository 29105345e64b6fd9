"""The on-vehicle daemon and the driver's commands."""
