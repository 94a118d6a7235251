"""A misfit of the template in words, for the alarm and the warnings alike."""

from streamer.channel.results import ShapeSource
from streamer.fit.template.check import ShapeCheck


def describe_mismatch(check: ShapeCheck) -> str:
    """Its size, as a sentence without a full stop."""
    return f"Large pulses differ from the template by {check.mismatch:.1%}"


def explain_mismatch(source: ShapeSource) -> str:
    """Its likely cause, as sentences without the last full stop."""
    if source == "given":
        return (
            "The given --rise and --decay, or --template, do not describe the pulses. "
            "Leave them out to have the shape learned"
        )
    return "The pulses may be of several kinds, or their shape may be changing"
