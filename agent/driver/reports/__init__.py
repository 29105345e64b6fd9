"""What the agent says of its plan, its status and its charger: as JSON, and for people."""
