"""The driver's commands that have a file of their own."""
