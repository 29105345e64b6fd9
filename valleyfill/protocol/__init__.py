"""What passes over MQTT: topics, messages and their coding."""
