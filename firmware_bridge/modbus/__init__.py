"""The driver for Modbus chargers and meters. Each model is a file in firmware_bridge/profiles."""
