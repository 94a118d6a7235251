"""Lines and source rates of simulated cell B over seeds, and the pulls of the line fit.

Usage: python tests/benchmarks/bench_calibration.py [SEEDS]
"""

import sys
from pathlib import Path

import numpy as np

import daq_sim
from streamer.inputs.recording import Recording
from streamer.inputs.recording.array_table import ArrayTable
from streamer.stream.records import EngineSettings
from streamer.study.calibration import calibrate, spectrum_of, with_rates
from streamer.study.injection import Survey
from streamer.study.line_choice import KnownLines

TRUE_RATES_HZ = {7.3: 0.008, 13.6: 0.002}


def main(seeds):
    for seed in range(2001, 2001 + seeds):
        simulated = daq_sim.simulate("cell-b", seed=seed)
        recording = Recording(ArrayTable(simulated.samples["B"]), Path("B"))
        survey = Survey.of(recording, "B", EngineSettings())
        result = calibrate(spectrum_of(survey), KnownLines(tuple(TRUE_RATES_HZ)))
        for line in with_rates(result, survey).lines:
            position, rate_hz = line.fit.position, line.rate.rate_hz
            emitted = np.sum(simulated.truth["B"].energy_kev == line.energy)
            emitted_hz = emitted * simulated.rate_hz / len(simulated.samples["B"])
            print(
                f"seed {seed}  {line.energy:4} keV  "
                f"off by {100 * (position.value / line.energy - 1):+.2f} "
                f"+/- {100 * position.error / line.energy:.2f} %  "
                f"rate {1e3 * rate_hz.value:.2f} +/- {1e3 * rate_hz.error:.2f} mHz  "
                f"pull {(rate_hz.value - TRUE_RATES_HZ[line.energy]) / rate_hz.error:+.2f}  "
                f"over emitted {rate_hz.value / emitted_hz:.3f}",
                flush=True,
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5)
