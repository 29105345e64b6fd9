"""A seeded simulation that breaks everything around the real decision code, and checks the four promises."""
