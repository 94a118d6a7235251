"""Turns the fit's positions and heights into sample time, the feed's time and energies."""

import math

from streamer.channel.clock_notes import ClockNote
from streamer.channel.gain.stabiliser import ScaledPulse
from streamer.channel.results import HEATER, ClockPiece, DeadTime, Peak, ResultChunk
from streamer.channel.time_base import TimeBase
from streamer.channel.timeline import Timeline
from streamer.fit.results import FitResult, Pulse
from streamer.fit.settings import AnalysisSettings


def dated_chunks(
    result: FitResult,
    channel: str,
    settings: AnalysisSettings,
    time_base: TimeBase,
    start_s: float,
    start_timestamp: float | None,
) -> list[ResultChunk]:
    """One chunk for each part between two steps of the feed's clock.

    `start_s` and `start_timestamp` tell where the results so far end.
    """
    if not time_base.notes.waiting:
        return [_chunk(result, channel, settings, time_base, [], start_s, start_timestamp, None)]
    notes, chunks = time_base.notes.take(result.start, result.stop), []
    steps = [note for note in notes if note.step_s and note.position > result.start]
    for step in [*steps, None]:
        part, result = result.split(step.position) if step else (result, result)
        following = step or next(iter(time_base.notes.waiting), None)
        is_last = following is not None and following.position == part.stop and following.step_s
        stop_timestamp = following.previous_stop if following and is_last else None
        own = [note for note in notes if part.start <= note.position < part.stop]
        times = start_s, start_timestamp, stop_timestamp
        chunks.append(_chunk(part, channel, settings, time_base, own, *times))
        start_s, start_timestamp = chunks[-1].stop_s, chunks[-1].stop_timestamp
    return chunks


def _chunk(
    result: FitResult,
    channel: str,
    settings: AnalysisSettings,
    time_base: TimeBase,
    notes: list[ClockNote],
    start_s: float,
    previous_stop: float | None,
    stop_timestamp: float | None,
) -> ResultChunk:
    timeline = time_base.timeline
    clock, step_s = timeline.clock, 0.0
    start_timestamp = clock.timestamp(result.start)
    stop = clock.timestamp(result.stop) if stop_timestamp is None else stop_timestamp
    if previous_stop is not None and timeline.is_jump(start_timestamp - previous_stop):
        step_s = start_timestamp - previous_stop
    elif previous_stop is not None:
        start_timestamp = previous_stop

    def sample_time(position: float) -> float:
        seconds = time_base.origin_s + float(position) / clock.rate_hz
        return start_s if position <= result.start else seconds

    def timestamp(position: int) -> float:
        return stop if position == result.stop else clock.timestamp(position)

    chunk = ResultChunk(
        start_s=start_s,
        stop_s=sample_time(result.stop),
        start_timestamp=start_timestamp,
        stop_timestamp=stop,
        live_s=result.live_samples / clock.rate_hz,
        dead=[
            DeadTime(
                start_s=sample_time(span.start),
                stop_s=sample_time(span.stop),
                start_timestamp=timestamp(span.start),
                stop_timestamp=timestamp(span.stop),
                reason=span.reason,
            )
            for span in result.dead
        ],
        clock_pieces=[
            ClockPiece(message, sample_time(at), stamp, clock.rate_hz, timed, before)
            for at, message, stamp, timed, before, _ in notes
            if message is not None
        ],
        clock_step_s=step_s,
        clock_problem=next((note.problem for note in notes if note.problem), time_base.problem),
    )
    for pulse in result.pulses:
        peak, is_heater = dated_peak(pulse, channel, settings, timeline), HEATER in pulse.flags
        (chunk.heater_peaks if is_heater else chunk.peaks).append(peak)
        (chunk.heater_onsets_s if is_heater else chunk.onsets_s).append(sample_time(pulse.onset))
        if isinstance(pulse, ScaledPulse):
            chunk.base_gains[peak.id] = pulse.base_gain
    return chunk


def dated_peak(pulse: Pulse, channel: str, settings: AnalysisSettings, timeline: Timeline) -> Peak:
    """A pulse as it is published."""
    onset, height, error = float(pulse.onset), float(pulse.height), float(pulse.height_error)
    timestamp = timeline.clock.timestamp(onset)
    gain = settings.scale.gain_at(timestamp)
    if isinstance(pulse, ScaledPulse):
        gain, error = pulse.gain, math.hypot(error, height * pulse.relative_gain_error)
    # Positions never repeat within a run, and runs differ in the time of their first sample.
    return Peak(
        id=f"{channel}-{timeline.origin_timestamp * 1000:.0f}-{onset:.2f}",
        channel=channel,
        timestamp=timestamp,
        sample=timeline.clock.index(onset),
        energy=height * gain,
        energy_error=error * gain,
        unit=settings.unit,
        snr=float(pulse.snr),
        significance=float(pulse.significance),
        pileup=bool(pulse.pileup),
        flags=" ".join(pulse.flags),
        chi2=_measured(pulse.chi2),
        rise_ratio=_measured(pulse.rise_ratio),
        decay_ratio=_measured(pulse.decay_ratio),
        height=height,
    )


def _measured(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
