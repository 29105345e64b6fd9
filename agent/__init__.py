"""The daemon that runs at each charger or in each vehicle, and the driver's commands."""
