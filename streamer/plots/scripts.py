"""Where the scripts that draw the figures are installed."""

from importlib.util import find_spec
from pathlib import Path

from streamer.errors import InputError

THEME_SCRIPT = Path(__file__).with_name("theme.js")


def plotly_script() -> Path:
    """plotly.js, found without the cost of importing its Python package."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise InputError("plots need the plotly package: pip install plotly")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"
