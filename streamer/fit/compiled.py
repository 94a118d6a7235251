"""Compilation of the array kernels, and the loops that they spend their time in."""

import hashlib
from collections.abc import Callable
from importlib import resources
from typing import TypeVar, cast

import numba

from streamer.fit.arrays import Floats
from streamer.fit.kernel_cache import KernelCache
from streamer.fit.kernel_compiler import KernelCompiler, Part, declare

_Function = TypeVar("_Function", bound=Callable[..., object])

# Enough to vectorise sums. Full fast-math would also assume that there is no NaN.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}


def _cache_folder() -> str:
    """A folder named after all kernel sources: numba itself misses a change in a callee's file."""
    package = resources.files("streamer.fit")
    files = [*package.iterdir(), *(package / "matched").iterdir()]
    sources = (file.read_bytes() for file in files if file.name.endswith(".py"))
    used = (text for text in sources if b"numba" in text or b"compiled import" in text)
    digest = hashlib.sha256(b"".join(sorted(used))).hexdigest()
    return f"{numba.config.CACHE_DIR or package / '__pycache__'}/kernels-{digest[:12]}"


_CACHE_FOLDER = _cache_folder()


def kernel(function: _Function) -> _Function:
    """Compile on first use, and keep the result on disk."""
    return _cached(function, nogil=False)


def long_kernel(function: _Function) -> _Function:
    """A `kernel` that lets other threads run. A short one would have to wait for its next turn."""
    return _cached(function, nogil=True)


def _cached(function: _Function, nogil: bool) -> _Function:
    declare(function)
    dispatcher = numba.njit(nogil=nogil, pipeline_class=KernelCompiler, **_OPTIONS)(function)
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE_FOLDER
    try:
        # This is all that `cache=True` does, but numba has no option for the class.
        dispatcher._cache = KernelCache(function)
    except RuntimeError:  # No writable folder anywhere: compile at every start.
        pass
    finally:
        numba.config.CACHE_DIR = users_folder
    return cast(_Function, dispatcher)


def part(function: _Function) -> _Function:
    """Compile into the kernels that call it. Called from Python, it stays plain Python."""
    return _register(function, counts_references=True, is_hot=False)


def leaf(function: _Function) -> _Function:
    """A `part` that makes no array and returns none, and so needs no reference counts.

    Counting references to views costs more than the short sums over them.
    """
    return _register(function, counts_references=False, is_hot=False)


def sample_loop(function: _Function) -> _Function:
    """A `leaf` that loops over samples. Only these are vectorised, which takes long to compile."""
    return _register(function, counts_references=False, is_hot=True)


def _register(function: _Function, counts_references: bool, is_hot: bool) -> _Function:
    declare(function)
    Part(function, {**_OPTIONS, "_nrt": counts_references}, is_hot)
    return function


@sample_loop
def dot(left: Floats, right: Floats) -> float:
    """Inner product over the shorter of the two. Far cheaper to call than BLAS."""
    total = 0.0
    for i in range(min(len(left), len(right))):
        total += left[i] * right[i]
    return total


@sample_loop
def add_scaled(target: Floats, scale: float, source: Floats) -> None:
    """`target += scale * source` over the shorter of the two."""
    for i in range(min(len(target), len(source))):
        target[i] += scale * source[i]


@sample_loop
def multiply(target: Floats, left: Floats, right: Floats) -> None:
    """`target = left * right` over the length of the target, which may be one of the others."""
    for i in range(len(target)):
        target[i] = left[i] * right[i]


@sample_loop
def set_scaled(target: Floats, scale: float, source: Floats) -> None:
    """`target = scale * source` over the length of the target, which may be the source."""
    for i in range(len(target)):
        target[i] = scale * source[i]
