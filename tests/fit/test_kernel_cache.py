import importlib.util
import sys

import numba
import numpy as np
import pytest

from streamer.fit import compiled, kernel_cache, kernel_compiler


def flip_a_bit(data):
    """In the machine code, where unpickling notices nothing."""
    middle = data.index(b"\x7fELF") + 100 if b"\x7fELF" in data else len(data) // 4
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Calls a small kernel as a new process would. Gives whether it had to be compiled."""
    monkeypatch.setattr(compiled, "_CACHE_FOLDER", str(tmp_path / "cache"))
    kernel_cache._warn_once.cache_clear()
    source = tmp_path / "small.py"
    source.write_text("def double(x):\n    return 2 * x\n")
    spec = importlib.util.spec_from_file_location("small", source)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    # numba imports a kernel's module by name when it loads the kernel.
    monkeypatch.setitem(sys.modules, "small", module)

    def start():
        double = compiled.kernel(module.double)
        assert double(21) == 42
        return bool(double.stats.cache_misses)

    return start


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [("nbi", lambda _: b""), ("nbc", lambda _: b""), ("nbc", flip_a_bit)],
    ids=["empty index", "empty code", "one bit"],
)
def test_a_damaged_file_costs_one_compilation(start, tmp_path, caplog, suffix, damage):
    assert [start(), start()] == [True, False]
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [start(), start()] == [True, False]
    assert "compiled again" in caplog.text


def test_a_kernel_that_cannot_be_saved_still_runs(start, tmp_path, caplog):
    start()
    (path,) = tmp_path.rglob("*.nbc")
    path.unlink()
    path.mkdir()
    assert start()
    assert "cannot be saved" in caplog.text


def test_compiling_reports_progress_and_loading_does_not(start, monkeypatch):
    shares = []
    monkeypatch.setattr(kernel_compiler, "listeners", [shares.append])
    start()
    assert 0 <= shares[0] < shares[-1] <= 1
    shares.clear()
    start()
    assert shares == []


def test_other_users_of_numba_can_link_what_a_kernel_has_compiled(tmp_path, monkeypatch):
    def total(count):
        values = np.zeros((count, 2), np.int16)
        values[:, 1] = 3
        return values.copy().sum() + max(count, 2) ** 2

    monkeypatch.setattr(compiled, "_CACHE_FOLDER", str(tmp_path))
    assert compiled.kernel(total)(4) == numba.njit(total)(4) == 28
