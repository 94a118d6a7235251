"""Lines and source rates of simulated cell B over seeds.

Usage: python -m tests.benchmarks.bench_calibration [SEEDS]
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import daq_sim
from streamer.files.recording import open_recording
from streamer.fit.settings import AnalysisSettings
from streamer.offline.calibration.calibration import calibrate
from streamer.offline.calibration.line_choice import KnownLines
from streamer.offline.calibration.recording import spectrum_of, with_rates
from streamer.offline.injection import ReferenceRun

TRUE_RATES_HZ = {7.3: 0.008, 13.6: 0.002}
FIGURES = (
    "position off, %",
    "position pull",
    "rate, mHz",
    "rate error, mHz",
    "rate pull",
    "rate over emitted",
)


def main(seeds, path):
    rows = {energy: [] for energy in TRUE_RATES_HZ}
    for seed in range(2001, 2001 + seeds):
        simulated = daq_sim.simulate("cell-b", seed=seed)
        np.save(path, simulated.samples["B"])
        reference = ReferenceRun.of(open_recording(path), "B", AnalysisSettings())
        result = calibrate(spectrum_of(reference), KnownLines(tuple(TRUE_RATES_HZ)))
        for line in with_rates(result, reference).lines:
            position, rate_hz = line.fit.position, line.rate.rate_hz
            emitted = np.sum(simulated.truth["B"].energy_kev == line.energy)
            emitted_hz = emitted * simulated.rate_hz / len(simulated.samples["B"])
            off = position.value - line.energy
            rate_pull = (rate_hz.value - TRUE_RATES_HZ[line.energy]) / rate_hz.error
            rows[line.energy].append(
                (
                    100 * off / line.energy,
                    off / position.error,
                    1e3 * rate_hz.value,
                    1e3 * rate_hz.error,
                    rate_pull,
                    rate_hz.value / emitted_hz,
                )
            )
    for energy, table in rows.items():
        print(f"{energy} keV, {seeds} seeds: mean, standard deviation, largest magnitude")
        for name, values in zip(FIGURES, np.transpose(table), strict=True):
            figures = values.mean(), values.std(ddof=1), abs(values).max()
            print(f"  {name:20}", *(f"{figure:7.3f}" for figure in figures))


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        main(int(sys.argv[1]) if sys.argv[1:] else 20, Path(folder, "B.npy"))
