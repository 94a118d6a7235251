"""The alarms there are, and the first thing to do about each."""

MONITOR = "@monitor"
"""Stands in for the channel in alarms about the monitor as a whole."""

RATE_GUIDANCE = {
    "rate_high": "Look at the spectrum for a new source or for noise. If intended, accept it.",
    "rate_low": "Check source, gain and noise: small pulses may be lost. If intended, accept it.",
    "rate_over_limit": "Look at the spectrum for a new source or for noise.",
    "rate_under_limit": "Check source, gain and noise: small pulses may be lost.",
}
CHANNEL_GUIDANCE = {
    "stale": "Check that the DAQ still reads and sends this channel.",
    "noise_high": "Look for new lines in the noise spectrum: pumps, grounding, vibration.",
    "noise_low": "Check the readout's range, gain and wiring. If intended, accept it.",
    "gain_shift": "Energies are off. Check range and bias. If intended, recalibrate and accept it.",
    "heater_lost": "Energies may drift. Check the pulser, its marker channel and the readout.",
    "line_lost": "Energies may drift. Find the line in the spectrum, and correct the gain.",
    "baseline": "Check the cryostat's temperature and the bias. If intended, accept it.",
    "poor_fit": "Compare recent pulses with the shape in use, and look at the noise spectrum.",
    "shape_mismatch": "Compare the mean pulse with the template. Check the readout's filter.",
    "clock": "Check the DAQ's clock, and the sample rate if one is given.",
    "live_low": "The channel's status gives the dead time by reason. Start with the largest.",
}
SLOW_GUIDANCE = {
    "stale": CHANNEL_GUIDANCE["stale"],
    "out_of_range": "Look at this channel's trend, and at the cells' baselines beside it.",
}
MONITOR_GUIDANCE = {
    "feed_stale": "Check that the DAQ is running and that the network reaches it.",
    "broker_lost": "Check the broker, its password and its ACL. Peaks wait on disk meanwhile.",
    "backlog": "Free some processor time, or share the channels among several monitors.",
    "disk_low": "Free space on the data folder's disk, or shorten the retention.",
    "store_error": "Check the data folder's disk. Monitoring goes on, but may not be recorded.",
}
GUIDANCE = RATE_GUIDANCE | CHANNEL_GUIDANCE | SLOW_GUIDANCE | MONITOR_GUIDANCE


def in_band(kind: str, band: str) -> str:
    """The name of a rate alarm. The band of all energies has no name."""
    return f"{kind}_{band}" if band else kind
