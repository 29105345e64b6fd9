"""The operator's page. It runs on threads of its own, and reaches the daemon only through the hatch."""
