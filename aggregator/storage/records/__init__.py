"""What the fleet has drawn, what it cost, and who pushed what."""
