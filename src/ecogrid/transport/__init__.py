"""Links to message brokers: one small interface over MQTT and STOMP."""
