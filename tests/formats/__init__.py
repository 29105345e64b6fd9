"""What earlier releases wrote, which every later one must read. `record` adds a set."""
