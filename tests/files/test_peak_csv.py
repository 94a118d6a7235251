import csv
import math
from dataclasses import replace

from streamer.channel.results import Peak
from streamer.offline.outputs import OutputFiles, OutputPaths

PEAK = Peak("A-0-12.50", "A", 1766188921.25, 12.5, 7.3, 0.2, "keV", math.nan, 30.0, True, "")


def test_the_file_has_the_public_columns_and_is_complete_while_open(tmp_path):
    with OutputFiles(OutputPaths(tmp_path / "peaks.csv")) as table:
        table.add_peaks([replace(PEAK, chi2=1.25, decay_ratio=0.5, height=2.0)])
        assert (tmp_path / "peaks.csv").read_text().splitlines() == [
            "id,channel,timestamp,sample,energy,energy_error,unit,snr,significance,pileup,flags,"
            "chi2,rise_ratio,decay_ratio,height",
            "A-0-12.50,A,1766188921.25,12.5,7.3,0.2,keV,,30.0,true,,1.25,,0.5,2.0",
        ]


def test_a_name_cannot_become_a_formula(tmp_path):
    with OutputFiles(OutputPaths(tmp_path / "peaks.csv")) as table:
        table.add_peaks([replace(PEAK, channel='=SUM(1,"2")', timestamp=-1.0)])
    (row,) = csv.DictReader((tmp_path / "peaks.csv").read_text().splitlines())
    assert (row["channel"], row["timestamp"]) == ('\'=SUM(1,"2")', "-1.0")
