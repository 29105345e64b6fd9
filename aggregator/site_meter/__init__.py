"""What follows from a site meter: the live limits, a forecast of the building, and checks of the meter itself."""
