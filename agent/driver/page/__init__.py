"""The driver's web page, for a phone."""
