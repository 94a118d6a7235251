import pytest

from streamer.store.reader import Reader
from streamer.store.time_range import TimeRange
from streamer.web import panels, spectrum_panels
from streamer.web.channel_view import channel_view
from streamer.web.query import Query
from tests.support.live import ANALYSIS, pulses
from tests.support.stores import Station

SHAPE = '[analysis]\nrate = 10.0\nrise = 1.1\ndecay = 3.0\npolarity = "positive"\n'


def test_a_change_of_settings_is_labelled_by_its_key_if_it_bears_on_the_plot(tmp_path):
    file, signals = tmp_path / "streamer.toml", {"cell 1": pulses(600, [100, 500])}
    file.write_text(SHAPE)
    with Station(tmp_path, file) as station:
        station.send(signals, 0, 3000)
        file.write_text(SHAPE + '[spectra]\nbins = 20\n[channels."cell 1"]\nthreshold = 7.0')
        assert station.ask("reload").ok
        station.send(signals, 3000, 6000)
        station.stop()
    with Reader(tmp_path) as store:
        assert len(store.settings_changes("cell 1")) == 2
        (label,) = panels.energy(store, "cell 1", TimeRange())["layout"]["annotations"]
    assert label["text"] == "threshold"
    assert label["hovertext"] == "channels.cell 1.threshold from the default to 7.0"


@pytest.mark.parametrize(("unit", "names"), [("raw", []), ("Hz", []), ("keV", ["K"])])
def test_known_lines_are_drawn_only_on_an_axis_of_energy(tmp_path, unit, names):
    with Station(tmp_path, analysis=ANALYSIS | {"unit": unit}, http={"lines": {"K": 7.3}}) as own:
        own.send({"A": pulses(200, [50])}, 0, 2000)
        view = channel_view(own.monitor, "A", 0.0, with_noise=False)
        with Reader(tmp_path) as store:
            query = Query(channel="A", top=100)
            figure = spectrum_panels.spectrum(store, [view], own.loop.config, query)
    assert [one["text"] for one in figure["layout"].get("annotations", [])] == names
