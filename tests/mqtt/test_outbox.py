from streamer.mqtt.outbox import Outbox
from streamer.mqtt.topics import Delivery, Publication
from tests.support.brokers import waiting_events


def event(payload):
    return Publication("A/peak", str(payload), Delivery.EVENT)


def state(payload, topic="A/status"):
    return Publication(topic, str(payload), Delivery.STATE)


def drain(outbox):
    sent = []
    while batch := outbox.take():
        sent += batch
        outbox.confirm()
    return sent


def test_events_keep_their_order_and_go_before_the_newest_state():
    outbox = Outbox(max_events=1000)
    events = [event(number) for number in range(200)]
    outbox.put([state("old"), *events, state("new")])
    assert drain(outbox) == [*events, state("new")]


def test_a_new_connection_gets_unconfirmed_events_and_all_states_but_no_hints():
    outbox = Outbox(max_events=10)
    outbox.put([event(1), state("confirmed", "B/status")])
    drain(outbox)
    outbox.put([event(2), state("old"), Publication("A/preview", "", Delivery.HINT)])
    outbox.take()
    outbox.put([event(3), state("new"), Publication("A/preview", "", Delivery.HINT)])
    outbox.rewind()
    assert waiting_events(outbox) == 2
    assert drain(outbox) == [event(2), event(3), state("confirmed", "B/status"), state("new")]


def test_past_the_limit_the_oldest_events_are_dropped_and_counted():
    outbox = Outbox(max_events=3)
    outbox.put(event(number) for number in range(5))
    assert outbox.dropped == 2
    assert drain(outbox) == [event(2), event(3), event(4)]


def test_alarms_all_arrive_in_order_and_a_new_connection_ends_on_the_newest():
    outbox = Outbox(max_events=10)
    raised, cleared = (Publication("A/alarm/stale", text, Delivery.ALARM) for text in "10")
    outbox.put([raised])
    drain(outbox)
    outbox.rewind()
    outbox.put([event(1), cleared])
    assert drain(outbox) == [event(1), cleared]
    outbox.rewind()
    assert drain(outbox) == [state("0", "A/alarm/stale")]


def test_no_event_overtakes_those_that_the_store_is_asked_to_send_again():
    outbox = Outbox(max_events=10)
    outbox.put([event(1), Publication("B/peak", "2", Delivery.EVENT)])
    outbox.take()
    outbox.confirm(unproven_topics={"A/peak"})
    outbox.put([event(3)])
    outbox.resend_unproven()
    outbox.put([event(4)])
    assert drain(outbox) == []
    assert outbox.take_receipts() == ([False, True, False, False], True)


def test_a_cleared_topic_is_forgotten_only_with_proof_and_if_nothing_newer_came():
    outbox = Outbox(max_events=10)
    outbox.put([state("", topic) for topic in ("gone", "refused", "back")])
    outbox.take()
    outbox.put([state("new", "back")])
    outbox.confirm(unproven_topics={"refused"})
    outbox.rewind()
    assert drain(outbox) == [state("", "refused"), state("new", "back")]


def test_states_wait_for_events_that_are_still_on_disk():
    outbox = Outbox(max_events=10)
    outbox.put([event(1), state("counts 2")], more=True)
    assert drain(outbox) == [event(1)]
    outbox.put([event(2)], more=False)
    assert drain(outbox) == [event(2), state("counts 2")]
