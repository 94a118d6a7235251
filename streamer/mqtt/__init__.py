"""The MQTT messages, their publisher, and the embedded broker."""
