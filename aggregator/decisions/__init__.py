"""What the aggregator decides, given events and the time. No I/O, no clock."""
