from hypothesis import given, settings
from hypothesis import strategies as st

from streamer.monitor.coincidence import Group, Hit

ONSETS = st.lists(st.floats(0, 20, exclude_max=True), max_size=15, unique=True)


@settings(derandomize=True, deadline=None)
@given(st.fixed_dictionaries(dict.fromkeys("ABC", ONSETS)), st.permutations("ABC" * 10))
def test_coincidences_do_not_depend_on_the_order_in_which_cells_settle(onsets, turns):
    hits = {cell: [Hit(t, cell, f"{cell}{t}", 1.0, "keV") for t in onsets[cell]] for cell in onsets}
    group, found = Group(settled_until=dict.fromkeys("ABC")), []
    for cell in turns:
        start = group.settled_until[cell] or 0
        group.add(
            cell, [hit for hit in hits[cell] if start <= hit.timestamp < start + 2], start + 2
        )
        found += group.decide(0.5, 2)
    group.settled_until.clear()
    at_once = Group(sorted(hit for cell in hits for hit in hits[cell])).decide(0.5, 2)
    assert found + group.decide(0.5, 2) == at_once
