"""numba's cache on disk, made so that a bad file costs one compilation and nothing else."""

import contextlib
import functools
import logging
import pickle
import zlib
from typing import Any

from numba.core import caching, runtime, serialize

from streamer.fit.kernel_compiler import IS_KNOWN_VERSION

log = logging.getLogger(__name__)


class _WithChecksum(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """numba would run damaged machine code, which crashes or gives wrong numbers."""

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        data = serialize.dumps(super().reduce(compiled))
        return zlib.crc32(data), data

    def rebuild(self, target_context: Any, stored: tuple[int, bytes]) -> Any:
        checksum, data = stored
        if zlib.crc32(data) != checksum:
            raise ValueError("wrong checksum")
        return super().rebuild(target_context, pickle.loads(data))


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """The compiled versions of one function. Raises `RuntimeError` if no folder is writable."""

    _impl_class = _WithChecksum

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """The compiled function, or None if it has to be compiled."""
        try:
            if not IS_KNOWN_VERSION:
                return super().load_overload(signature, target_context)
            # numba would first import all that it can compile, which is a fifth of a start.
            runtime.rtsys.initialize(target_context)
            return self._load_overload(signature, target_context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            _warn_once("A file of the compiled fit is damaged, so that part is compiled again")
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep the compiled function, if the disk allows."""
        try:
            super().save_overload(signature, compiled)
        except Exception:  # Saving reads the index, which may be damaged and not writable.
            _warn_once("The compiled fit cannot be saved; set NUMBA_CACHE_DIR to a writable folder")


@functools.cache
def _warn_once(text: str) -> None:
    log.warning(text)
