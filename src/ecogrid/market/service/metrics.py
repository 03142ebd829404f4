"""The service's Prometheus metrics."""

from collections.abc import Mapping

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_LAG_BUCKETS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2, 5, 10, 30, 60, 300)


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.active = self.gauge("active", "1 while this process publishes, 0 on standby.")
        self.alarms = self.gauge("alarms", "The alarms that are raised.")
        self.broker_up = self.gauge("broker_up", "1 while the link to a broker is up.", "broker")
        self.unconfirmed = self.gauge(
            "broker_unconfirmed_messages", "Messages that have not come back yet.", "broker"
        )
        self.price_horizon = self.gauge(
            "price_horizon_seconds", "How far ahead a stream has prices without a gap.", "stream"
        )
        self.certificate_life = self.gauge(
            "certificate_life_seconds", "The time until a certificate expires.", "certificate"
        )
        self.unpriced_slots = Counter(
            "ecogrid_unpriced_slots",
            "Slots that had no price when they were due.",
            ["stream"],
            registry=self.registry,
        )
        self.publish_lag = Histogram(
            "ecogrid_publish_lag_seconds",
            "From when a message was due until it came back from its broker.",
            ["kind"],
            buckets=_LAG_BUCKETS,
            registry=self.registry,
        )

    def end_term(self) -> None:
        """Drop what only a leader can know, so that a standby shows nothing stale."""
        for gauge in (self.broker_up, self.unconfirmed, self.price_horizon):
            gauge.clear()

    def gauge(self, name: str, description: str, *labels: str) -> Gauge:
        return Gauge(f"ecogrid_{name}", description, labels, registry=self.registry)


def set_all(gauge: Gauge, values: Mapping[str, float]) -> None:
    """Set a gauge with one label, and drop the labels that are gone."""
    for label, value in values.items():
        gauge.labels(label).set(value)
    for sample in next(iter(gauge.collect())).samples:
        if (label := next(iter(sample.labels.values()))) not in values:
            gauge.remove(label)
