"""The charge on each month's highest mean power: measuring that peak, and holding bookings under it."""
