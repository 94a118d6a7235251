"""The exceptions that callers are meant to catch."""


class InputError(ValueError):
    """A file, option or message cannot be used. The text names the cause and, if known, the fix."""


class BusyError(Exception):
    """A limit that protects the analysis was reached. Asking again later may work."""
