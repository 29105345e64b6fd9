"""A site's circuits, and what each vehicle's power puts on their lines."""
