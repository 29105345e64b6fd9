"""Adjusted prices, from the tariff, the reported needs and a forecast of arrivals. They steer, and grant nothing."""
