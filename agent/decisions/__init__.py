"""What the agent decides, given events and the time. No I/O, no clock."""
