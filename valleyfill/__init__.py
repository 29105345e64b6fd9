"""What the agent and the aggregator share. No Python API is offered: see docs/reference.md."""
