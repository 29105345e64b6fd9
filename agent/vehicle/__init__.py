"""The car: whether it is there, its state of charge, and the energy that it needs."""
