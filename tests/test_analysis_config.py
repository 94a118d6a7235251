import pytest

from streamer.config import load_config
from streamer.errors import InputError


def load(tmp_path, text, **flags):
    (tmp_path / "lab.toml").write_text(text)
    return load_config(tmp_path / "lab.toml", {"analysis": flags})


def test_flags_win_over_the_file_and_a_channels_table_over_both(tmp_path):
    text = "[analysis]\ngain = 2\nunit = 'keV'\n[channels.B]\ngain = 4\n"
    config = load(tmp_path, text, gain=3.0, unit=None, threshold=6.0)
    shared, own = config.analysis_for("A"), config.analysis_for("B")
    assert (shared.gain, shared.unit, shared.threshold) == (3, "keV", 6)
    assert (own.gain, own.unit, own.threshold) == (4, "keV", 6)


def test_a_template_replaces_inherited_constants_and_lies_beside_the_file(tmp_path):
    config = load(tmp_path, "[analysis]\nrise = 1\ndecay = 3\n[channels.B]\ntemplate = 'b.json'\n")
    own = config.analysis_for("B")
    assert (own.template, own.rise, own.decay) == (tmp_path / "b.json", None, None)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("[channels.B]\ngian = 2", {}, r"channels\.B\.gian: .*did you mean gain"),
        ("gain = 2", {}, r"put it under \[analysis\]"),
        ("[analysis]\nmethod = 'best'", {}, r"analysis\.method: .*'matched' or 'wavelet'"),
        ("[analysis]\nrise = 1", {}, "both rise and decay"),
        ("[analysis", {}, "not valid TOML"),
        ("", {"snr_cut": float("nan")}, "--snr-cut: "),
    ],
)
def test_an_error_names_the_key_and_the_fix(tmp_path, text, flags, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text, **flags)


def test_a_tilde_that_names_no_user_is_part_of_the_name(tmp_path):
    config = load(tmp_path, "[analysis]\ntemplate = '~b.json'\n[store]\ndirectory = '~data'\n")
    assert config.analysis.template == tmp_path / "~b.json"
    assert config.store.directory == tmp_path / "~data"
    assert load_config(None, {"store": {"directory": "~data"}}).store.directory.name == "~data"
