from streamer.alarms.monitor_health import ServiceHealth
from tests.support.bench import Bench

TOPIC = "@monitor/alarm/broker_lost"


def last_for(bench, seconds, problem):
    for _ in range(2 * seconds):
        bench.wait(0.5)
        bench.monitor.alarms.note_health(ServiceHealth(broker_problem=problem), *bench.now)
    return bench.on(TOPIC)[-1]


def test_restarts_raise_nothing_and_an_outage_is_raised_with_its_cause():
    bench = Bench()
    for _ in range(5):
        last_for(bench, 12, "Connection refused")
        last_for(bench, 1, None)
    assert bench.events == []
    alarm = last_for(bench, 16, "it refused the login")
    assert (alarm["level"], alarm["message"]) == (2, "it refused the login")
    assert not last_for(bench, 31, None)["active"]
    assert [event.action for event in bench.events] == ["raised", "cleared"]


def test_the_message_follows_the_cause_without_a_flood():
    bench = Bench()
    last_for(bench, 16, "Connection refused")
    assert last_for(bench, 16, "it refused the login")["message"] == "it refused the login"
    before = len(bench.on(TOPIC))
    for second in range(60):
        last_for(bench, 1, f"cause {second % 7}")
    assert len(bench.on(TOPIC)) - before == 4
    assert [event.action for event in bench.events] == ["raised"]
