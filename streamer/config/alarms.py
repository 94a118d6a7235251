"""The `[alarms]` and `[coincidence]` tables."""

from collections import Counter
from typing import Annotated, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from streamer.config.alarm_guidance import (
    CHANNEL_GUIDANCE,
    GUIDANCE,
    MONITOR_GUIDANCE,
    RATE_GUIDANCE,
    SLOW_GUIDANCE,
    in_band,
)
from streamer.config.section import Count, Positive, Section
from streamer.config.spectra import Range, rising

_Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,32}$")]
_NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False, strict=True)]
_Factor = Annotated[float, Field(gt=1, strict=True)]
_Limit = Annotated[float, Field(strict=True)]
_MOST_BANDS = 16
# Up to here `ShapeCheck.is_mismatch` is false, so a lower limit would have no effect.
_LEAST_MISMATCH = 0.03
_LEAST_GAIN_FACTOR = 1.06  # Two bins of the histogram of heights.


class RateConfig(Section):
    """What rate to expect, in peaks per live second."""

    reference_hz: Positive | None = None
    """Left out, it is learned."""
    max_hz: Positive | None = None
    min_hz: Positive | None = None

    @model_validator(mode="after")
    def _limits_rise(self) -> Self:
        if self.min_hz and self.max_hz and self.min_hz >= self.max_hz:
            raise ValueError("min_hz should be below max_hz")
        return self


class BandConfig(RateConfig):
    """A range of energies with rate alarms of its own."""

    energy: Range


class ChannelAlarms(RateConfig):
    """The alarms of a channel. An infinite limit turns a health check off."""

    false_alarm_days: Annotated[Positive, Field(ge=0.01, le=1e6)] = 30.0
    """The mean time between a channel's false alarms of rate and gain, all bands together."""
    bands: Annotated[dict[_Name, BandConfig], Field(max_length=_MOST_BANDS)] = Field(default={})
    limit_span_s: Annotated[Positive, Field(le=86400)] = 1800.0
    """The live time over which a rate is held against `min_hz` and `max_hz`."""
    delay_s: _NotNegative = 300.0
    learn_s: Annotated[Positive, Field(le=86400)] = 1800.0
    noise_factor: _Factor = 1.5
    gain_factor: Annotated[float, Field(ge=_LEAST_GAIN_FACTOR, strict=True)] = 1.1
    """The least change of the spectrum's scale, up or down, that raises `gain_shift`."""
    baseline_sigmas: Annotated[float, Field(gt=0, strict=True)] = 25.0
    baseline_range: Range | None = None
    chi2: _Factor = 2.0
    shape_mismatch: Annotated[float, Field(ge=_LEAST_MISMATCH, strict=True)] = _LEAST_MISMATCH
    live_fraction: Annotated[_NotNegative, Field(lt=1)] = 0.5
    heater_found: Annotated[_NotNegative, Field(le=1)] = 0.75
    """The lowest share of the last firings whose pulse is found."""
    limits: Annotated[tuple[_Limit, _Limit], AfterValidator(rising)] | None = None
    """The lowest and the highest value of a slow channel, in its unit. Either may be infinite."""

    @property
    def names(self) -> list[str]:
        """The names of all the alarms that a channel with these settings can raise."""
        rates = [in_band(kind, band) for band in ("", *self.bands) for kind in RATE_GUIDANCE]
        return [*rates, *CHANNEL_GUIDANCE]


class AlarmsConfig(ChannelAlarms):
    """When to raise an alarm. `[alarms.channels.NAME]` is for what differs in one channel."""

    backlog_s: Positive = 60.0
    disk_free_mb: _NotNegative = 1000.0
    channels: dict[str, ChannelAlarms] = Field(default={})
    guidance: dict[str, Annotated[str, Field(max_length=500)]] = Field(default={})
    """By the alarm's name, in place of the default line."""

    def guidance_for(self, alarm: str) -> str:
        """What to do about an alarm of this name. A band's alarm has the line of its kind."""
        kind = alarm if alarm in GUIDANCE else self._kind_of_band_alarm(alarm)
        return self.guidance.get(alarm) or self.guidance.get(kind) or GUIDANCE.get(kind, "")

    def of(self, channel: str) -> ChannelAlarms:
        """The settings of one channel."""
        if (own := self.channels.get(channel)) is None:
            return self
        return self.model_copy(update={key: getattr(own, key) for key in own.model_fields_set})

    def _kind_of_band_alarm(self, alarm: str) -> str:
        bands = {band for own in (self, *self.channels.values()) for band in own.bands}
        kinds = {in_band(kind, band): kind for band in bands for kind in RATE_GUIDANCE}
        return kinds.get(alarm, "")

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.limits:
            raise ValueError("limits are in one channel's unit: put them in [alarms.channels.NAME]")
        known = {*self.names, *SLOW_GUIDANCE, *MONITOR_GUIDANCE}
        for channel in self.channels:
            own = self.of(channel)
            known.update(own.names)
            if own.min_hz and own.max_hz and own.min_hz >= own.max_hz:
                raise ValueError(f"min_hz should be below max_hz in channel {channel!r}")
        if unknown := self.guidance.keys() - known:
            names = ", ".join(sorted(known))
            raise ValueError(f"guidance is given for {min(unknown)!r}, but the alarms are {names}")
        return self


class CoincidenceConfig(Section):
    """Peaks of several channels at one time."""

    window_s: Positive = 0.5
    min_cells: Annotated[Count, Field(ge=2)] = 2
    wait_s: Positive = 120.0
    """The most wall time that a settled peak waits for the other channels of its group."""
    groups: dict[_Name, Annotated[list[str], Field(min_length=2)]] = Field(default={})
    """Left out, all channels are one group, as long as there are at most `max_ungrouped`."""
    max_ungrouped: Annotated[int, Field(ge=0, strict=True)] = 16

    @field_validator("groups")
    @classmethod
    def _do_not_overlap(cls, groups: dict[str, list[str]]) -> dict[str, list[str]]:
        for name, count in Counter(name for names in groups.values() for name in names).items():
            if count > 1:
                raise ValueError(f"cell {name!r} is listed {count} times; keep it in one group")
        return groups
