"""The wire's equation, integrated one chunk after another, and its frequency sweep."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_banded
from scipy.signal import lfilter

from daq_sim.arrivals import TrueHit
from daq_sim.particles import Floats
from daq_sim.scenarios import Scenario
from daq_sim.wire import Wire

Complexes = NDArray[np.complex128]

# The equation is solved exactly for the mean width in each of so many steps of a sample, or more.
_LEAST_SUBSTEPS = 8
_SUBSTEPS_PER_DECAY = 100
_SWEEP_POINTS, _SWEEP_HALF_SPAN_WIDTHS = 201, 4.0
# At each frequency, the sweep waits this many of the wire's time constants.
_SWEEP_DWELL_LAGS = 10.0


def integrate(
    signal: complex, force: Complexes, complex_width_hz: Complexes, step_s: float
) -> Complexes:
    """z after each step of dz/dt = π (force - complex_width z), from z = `signal`."""
    memory = np.exp(-math.pi * step_s * complex_width_hz)
    gained = (1 - memory) * force / complex_width_hz
    gained[0] += memory[0] * signal
    # z[n] - memory[n] z[n-1] = gained[n] is a system with two diagonals.
    bands = np.array([np.ones_like(memory), -np.roll(memory, -1)])
    return np.asarray(solve_banded((1, 0), bands, gained, check_finite=False))


def sweep(wire: Wire, rng: np.random.Generator) -> dict[str, Floats]:
    """Columns time, frequency, x, y and drive of a sweep at the first width."""
    width_hz = wire.first_width_hz
    detuning_hz = np.linspace(-1, 1, _SWEEP_POINTS) * _SWEEP_HALF_SPAN_WIDTHS * width_hz
    dwell_s = _SWEEP_DWELL_LAGS / (math.pi * width_hz)
    drive = np.full(_SWEEP_POINTS, wire.drive)
    signal = integrate(0j, drive * complex(wire.amplitude), width_hz + 2j * detuning_hz, dwell_s)
    signal += drive * wire.background + wire.noise_rms * _white(rng, _SWEEP_POINTS)
    return {
        "time": dwell_s * np.arange(_SWEEP_POINTS),
        "frequency": wire.resonance_hz + detuning_hz,
        "x": signal.real,
        "y": wire.y_sign * signal.imag,
        "drive": drive,
    }


class WireMotion:
    """X, Y, drive and frequency. `noise_factor` scales the noise ahead of the lock-in's filter."""

    def __init__(
        self, scenario: Scenario, wire: Wire, rng: np.random.Generator, noise_factor: float
    ) -> None:
        self._scenario, self._wire, self._rng = scenario, wire, rng
        wanted = math.ceil(_SUBSTEPS_PER_DECAY / (scenario.rate_hz * scenario.decay_s))
        # An oversampled scenario has short steps already.
        self._substeps = max(wanted, _LEAST_SUBSTEPS if scenario.polling is None else 1)
        self._step_s = 1 / (scenario.rate_hz * self._substeps)
        self._signal, self._heat_kev = wire.first_signal, 0.0
        self._shown = wire.first_signal + wire.drive * wire.background
        self._memories = [
            math.exp(-self._step_s / readout.filter_s)
            for readout in scenario.readouts
            for _ in range(readout.filter_order)
        ]
        self._states = [np.array([memory * self._shown]) for memory in self._memories]
        self._noise_rms = noise_factor * wire.noise_rms
        self._retunings = np.array([(-math.inf, wire.detuning_hz, 1.0), *sorted(wire.retunings)]).T

    def render(self, hits: list[TrueHit], start: int, count: int) -> Floats:
        """The next `count` samples, one row a channel, given the hits that begin among them."""
        wire, substeps = self._wire, self._substeps
        time_s = (start * substeps + np.arange(count * substeps, dtype=np.float64)) * self._step_s
        middle_s = time_s + self._step_s / 2
        heat_kev = self._mean_heat_kev(hits, time_s)
        for wave in self._scenario.background.waves:
            heat_kev += wave.amplitude_kev * np.sin(2 * np.pi * wave.frequency_hz * middle_s)
        width_hz = self._base_width_hz(middle_s) + wire.hz_per_kev * heat_kev
        drive, detuning_hz = self._tuning(middle_s)
        force = drive.astype(np.complex128) * wire.amplitude
        complex_width_hz = np.asarray(width_hz + 2j * detuning_hz, dtype=np.complex128)
        signal = integrate(self._signal, force, complex_width_hz, self._step_s)
        self._signal = signal[-1]
        shown = signal + drive * wire.background
        noise = self._noise_rms * _white(self._rng, count)
        if self._memories:
            shown, noise = self._filtered(shown + noise.repeat(substeps)), 0 * noise
        # Each step gives the value at its end, and a sample is the value at a step's start.
        samples = np.r_[self._shown, shown[:-1]][::substeps] + noise
        self._shown = shown[-1]
        frequency_hz = wire.resonance_hz + detuning_hz[::substeps]
        return np.array([samples.real, wire.y_sign * samples.imag, drive[::substeps], frequency_hz])

    def _mean_heat_kev(self, hits: list[TrueHit], time_s: Floats) -> Floats:
        """Over each step from these times on."""
        decay_s, step_s = self._scenario.decay_s, self._step_s
        added_kev = np.zeros(len(time_s) + 1)
        left_kev = np.zeros(len(time_s) + 1)
        left_kev[0] = self._heat_kev
        for hit in hits:
            at = max(int(time_s.searchsorted(hit.onset_s, side="right")) - 1, 0)
            added_kev[at + 1] += hit.energy_kev
            remaining_s = time_s[at] + step_s - hit.onset_s
            left_kev[at + 1] += hit.energy_kev * math.exp(-remaining_s / decay_s)
        heat_kev = lfilter([1.0], [1.0, -math.exp(-step_s / decay_s)], left_kev)
        self._heat_kev = float(heat_kev[-1])
        # The heat that leaves in a step is its integral over the decay time.
        return np.asarray((added_kev[1:] - np.diff(heat_kev)) * decay_s / step_s)

    def _base_width_hz(self, time_s: Floats) -> Floats:
        wire = self._wire
        return np.interp(time_s, [0, wire.warming_s], [wire.first_width_hz, wire.last_width_hz])

    def _tuning(self, time_s: Floats) -> tuple[Floats, Floats]:
        wire, (at_s, detuning_hz, factor) = self._wire, self._retunings
        set_s = np.floor(time_s / wire.drive_every_s) * wire.drive_every_s
        drive = wire.drive * self._base_width_hz(set_s) / wire.first_width_hz
        latest = at_s.searchsorted(time_s, side="right") - 1
        return drive * factor[latest], detuning_hz[latest]

    def _filtered(self, shown: Complexes) -> Complexes:
        for pole, memory in enumerate(self._memories):
            shown, self._states[pole] = lfilter(
                [1 - memory], [1.0, -memory], shown, zi=self._states[pole]
            )
        return shown


def _white(rng: np.random.Generator, count: int) -> Complexes:
    return np.asarray(rng.standard_normal(count) + 1j * rng.standard_normal(count))
