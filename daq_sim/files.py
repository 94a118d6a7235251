"""Recordings and truth files, written in pieces so that any length fits in memory."""

import csv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from daq_sim.arrivals import TrueHit
from daq_sim.errors import ScenarioError
from daq_sim.scenarios import Scenario
from daq_sim.simulator import SimulatedBlock, Simulator

HitSink = Callable[[list[TrueHit]], None]


def ignore_hits(hits: list[TrueHit]) -> None:
    """The sink for a run that keeps no truth."""


@contextmanager
def truth_file(path: Path | None, rate_hz: float) -> Iterator[HitSink]:
    """A sink that writes hits as CSV rows. The file can be read while it grows."""
    if path is None:
        yield ignore_hits
        return
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["channel", "onset_s", "sample", "energy_kev", "kind"])

        def append(hits: list[TrueHit]) -> None:
            for onset_s, cell, energy_kev, kind in hits:
                numbers = onset_s, onset_s * rate_hz, energy_kev
                table.writerow([cell, *(f"{number:.6f}" for number in numbers), kind])
            file.flush()

        yield append


def write_faults(path: Path, scenario: Scenario) -> None:
    """List the scripted faults as CSV, a row for each cell that one befalls."""
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["channel", "kind", "at_s", "duration_s", "size"])
        for cell in scenario.cells:
            for fault in scenario.faults_of(cell):
                table.writerow([cell, fault.kind, fault.at_s, fault.duration_s, fault.size])


def write_sweep(path: Path, simulator: Simulator) -> None:
    """Write a frequency sweep of the scenario's wire as CSV."""
    columns = simulator.sweep()
    rows = np.transpose(list(columns.values()))
    np.savetxt(path, rows, fmt="%.12g", delimiter=",", header=",".join(columns), comments="")


def check_recording_name(path: Path, scenario: Scenario) -> None:
    """Refuse a name that promises a format which is not written."""
    if path.suffix.lower() not in (".csv", ".npy"):
        raise ScenarioError(f"cannot write {path.name!r}: the name must end in .csv or .npy")
    if scenario.polling and path.suffix.lower() == ".npy":
        raise ScenarioError(f"cannot write {path.name!r}: polled samples need .csv for their times")


def write_recording(path: Path, simulator: Simulator, on_hits: HitSink = ignore_hits) -> None:
    """Write the scenario's length as CSV with a time column, or as .npy with a column a cell."""
    check_recording_name(path, simulator.scenario)
    start = _start_npy if path.suffix.lower() == ".npy" else _start_csv
    with path.open("wb") as file:
        append = start(file, simulator)
        for block in simulator.blocks(simulator.scenario.sample_count):
            append(block)
            on_hits(block.hits)


def _start_csv(file: BinaryIO, simulator: Simulator) -> Callable[[SimulatedBlock], object]:
    scenario = simulator.scenario
    file.write((",".join(["time", *scenario.channels]) + "\n").encode())
    formats = ["%.15g", *[f"%.{scenario.decimals}f"] * len(scenario.channels)]

    def append(block: SimulatedBlock) -> None:
        np.savetxt(file, np.vstack([block.time_s, block.samples]).T, fmt=formats, delimiter=",")

    return append


def _start_npy(file: BinaryIO, simulator: Simulator) -> Callable[[SimulatedBlock], object]:
    rows, columns = simulator.scenario.sample_count, len(simulator.scenario.channels)
    shape = (rows,) if columns == 1 else (rows, columns)
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return lambda block: file.write(block.samples.T.astype("<f8").tobytes())
