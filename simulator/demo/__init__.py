"""The real daemons on a virtual clock."""
