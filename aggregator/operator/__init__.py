"""What the operator says and is told: pushes of caps and prices, status and alarms."""
