"""Numba's cache of compiled code, made harmless: whatever is wrong with it, the code is compiled again."""

import os
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core import caching, config, serialize

# The first is that of NUMBA_CACHE_DIR. Their names differ between Numba's releases.
_LOCATORS = caching.CompileResultCacheImpl._locator_classes
_NamedFolder: Any = _LOCATORS[0]


class _PreparedFolder(_NamedFolder):  # type: ignore[misc]
    """NUMBA_CACHE_DIR, if it already has this package's kernels. It need not be writable, as in an image."""

    @classmethod
    def from_function(cls, function: Callable[..., Any], path: str) -> Any:
        locator = cls(function, path) if config.CACHE_DIR else None
        return locator if locator and os.path.isdir(locator.get_cache_path()) else None


class _Checked(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Adds a checksum, since damaged machine code would crash the process."""

    _locator_classes = (_PreparedFolder, *_LOCATORS)

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        data = serialize.dumps(super().reduce(compiled))
        return zlib.crc32(data), data

    def rebuild(self, context: Any, stored: tuple[int, bytes]) -> Any:
        checksum, data = stored
        if zlib.crc32(data) != checksum:
            raise ValueError("The cached code is damaged.")
        return super().rebuild(context, pickle.loads(data))


class _Forgiving(caching.FunctionCache):  # type: ignore[misc]
    """A damaged entry is a miss, and one that cannot be written is left out."""

    _impl_class = _Checked

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            # Unpickling damaged bytes can raise anything. An empty index lets the new code be saved.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def cached(compiler: Any, function: Callable[..., Any]) -> Any:
    """Give a dispatcher or a C callback this cache, unless no folder can hold one."""
    with suppress(RuntimeError):
        compiler._cache = _Forgiving(function)
    return compiler
