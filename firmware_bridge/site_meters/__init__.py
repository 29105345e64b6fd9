"""The drivers of site meters, and of the contact that carries a grid operator's dimming signal."""
