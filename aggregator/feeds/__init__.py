"""Feeds: prices and solar forecasts that the aggregator fetches by itself."""
