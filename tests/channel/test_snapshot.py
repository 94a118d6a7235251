import numpy as np
import pytest

import daq_sim
from daq_sim import Fault
from streamer.channel import checkpoint as snapshot
from streamer.channel.processor import Channel
from streamer.fit.settings import AnalysisSettings


@pytest.mark.parametrize("method", ["matched", "wavelet"])
def test_a_channel_restored_after_every_block_gives_the_same_results(method):
    faults = [Fault("jump", 500), Fault("heater", 900), Fault("nan", 1400), Fault("noise", 2000)]
    samples = daq_sim.simulate("rough", hours=1, seed=5, faults=faults).samples["B"]
    steady, restored = (Channel("B", AnalysisSettings(method=method)) for _ in range(2))
    peaks = 0
    for index in range(0, len(samples), 377):
        block = samples[index : index + 377], index, 1e9 + index / 10
        restored = snapshot.load(snapshot.dump(restored))
        chunks = steady.receive(*block)
        assert restored.receive(*block) == chunks
        assert restored.previews() == steady.previews()
        peaks += sum(len(stretch.peaks) for stretch in chunks)
    assert restored.flush() == steady.flush()
    assert peaks > 20


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data[:10], "cut short"),
        (lambda data: data[:-1], "damaged"),
        (lambda data: data[:4] + bytes(16) + data[20:], "another version"),
    ],
)
def test_a_spoilt_or_foreign_snapshot_is_refused(spoil, cause):
    channel = Channel("A", AnalysisSettings())
    channel.receive(np.arange(50.0))
    with pytest.raises(snapshot.StaleSnapshotError, match=cause):
        snapshot.load(spoil(snapshot.dump(channel)))
