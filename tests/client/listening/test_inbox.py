from ecogrid.client.listening.inbox import Delivery, Inbox


def after(inbox, *messages):
    for topic, payload in messages:
        inbox.put(Delivery("broker", topic, payload))
    return [(delivery.topic, delivery.payload) for delivery in inbox.take()[0]]


def test_a_flood_on_one_topic_loses_its_oldest_and_nothing_of_another():
    flood = [("noisy", b"%d" % number) for number in range(100)]
    kept = after(Inbox(depth=2, size=100), ("quiet", b"a"), *flood, ("quiet", b"b"))
    assert kept == [("quiet", b"a"), ("noisy", b"98"), ("noisy", b"99"), ("quiet", b"b")]


def test_large_messages_are_shed_by_size_but_the_newest_always_stays():
    kept = after(Inbox(depth=9, size=4), ("full", b"old"), ("full", b"too large"))
    assert kept == [("full", b"too large")]
