from hypothesis import given, settings
from hypothesis import strategies as st

from streamer.channel.peak_records import PeakRecord
from streamer.channel.results import Peak
from streamer.monitor.coincidence import Group

ONSETS = st.lists(st.floats(0, 20, exclude_max=True), max_size=15, unique=True)


def record(cell, time_s):
    peak = Peak(f"{cell}{time_s}", cell, time_s, 0.0, 1.0, 0.1, "keV", 9.0, 9.0, False, "")
    return PeakRecord(peak, time_s, 1.0, None)


@settings(derandomize=True, deadline=None)
@given(st.fixed_dictionaries(dict.fromkeys("ABC", ONSETS)), st.permutations("ABC" * 10))
def test_coincidences_do_not_depend_on_the_order_in_which_cells_settle(onsets, turns):
    hits = {cell: [record(cell, t) for t in onsets[cell]] for cell in onsets}
    group, found = Group(settled_until=dict.fromkeys("ABC")), []
    for cell in turns:
        start = group.settled_until[cell] or 0
        group.add(cell, [hit for hit in hits[cell] if start <= hit.onset_s < start + 2], start + 2)
        found += group.decide(0.5, 2)
    group.settled_until.clear()
    in_time = sorted((hit for cell in "ABC" for hit in hits[cell]), key=lambda hit: hit.onset_s)
    at_once = Group(in_time).decide(0.5, 2)
    assert found + group.decide(0.5, 2) == at_once
