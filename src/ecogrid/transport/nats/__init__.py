"""Running nats-server: the embedded broker, and the nodes of a cluster."""
