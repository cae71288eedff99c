"""How row kernels are compiled: for one signature, on first use, and cached on disk."""

import logging
import sys
import warnings
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import event
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from ssqp_stream.kernels.cache import cached

REAL = types.float64
INTEGER = types.int64
# Inputs are read-only so that one signature serves NumPy's, Arrow's and Ray's arrays.
VECTOR = types.Array(REAL, 1, "C", readonly=True)
TABLE = types.Array(REAL, 2, "C", readonly=True)
INDICES = types.Array(INTEGER, 1, "C", readonly=True)
COLUMNS = types.Array(types.int32, 1, "C", readonly=True)
PLACES = types.Array(types.int16, 1, "C", readonly=True)
OUT_COLUMNS = types.Array(types.int32, 1, "C")
OUT_VECTOR = types.Array(REAL, 1, "C")
OUT_INDICES = types.Array(INTEGER, 1, "C")
OUT_TABLE = types.Array(REAL, 2, "C")
POINTWISE = types.UniTuple(REAL, 3)(REAL, REAL, REAL)
LOSS = types.FunctionType(POINTWISE)

_KERNELS = Path(__file__).parent
# Enough to vectorise sums. Full fastmath would also delete the checks for NaN.
_FAST_SUMS = {"reassoc", "contract", "nsz"}

warnings.filterwarnings("ignore", "First-class function type feature is experimental")


class _Notice(event.Listener):  # type: ignore[misc]
    """Numba reports a compilation only when its cache has missed."""

    given = False

    def on_start(self, happening: Any) -> None:
        # Another library's generated function may have no module.
        module = happening.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith("ssqp_stream."):
            self.given = True
            text = "Compiling kernels for this machine. Only the first run waits for this."
            if (log := logging.getLogger("ssqp")).isEnabledFor(logging.INFO):
                log.info(text)
            else:
                # A program that shows no log would seem to hang.
                print(f"ssqp-stream: {text}", file=sys.stderr)

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Notice())


@cache
def _digest(folder: Path) -> str:
    homes = {folder, folder.parent if folder.parent.is_relative_to(_KERNELS) else folder, _KERNELS}
    sources = sorted(path for home in homes for path in home.glob("*.py"))
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"


def _compiled(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    # Numba's cache watches only the function's own file, and an upgrade may change only a helper's.
    function.__qualname__ = f"{function.__name__}_{_digest(Path(function.__code__.co_filename).parent)}"
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, fastmath=_FAST_SUMS, error_model="numpy")(function)
    cached(dispatcher, function).compile(arguments)
    dispatcher.disable_compile()
    return dispatcher


def kernel(*arguments: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function for these argument types when it is first called."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = cache(lambda: _compiled(function, arguments))
        return lambda *values: compiled()(*values)

    return decorate


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function for whatever types it meets, real or complex. Compiled code can call it."""
    dispatcher = numba.njit(nogil=True, fastmath=_FAST_SUMS, error_model="numpy")(function)
    compiled: Callable[..., Any] = cached(dispatcher, function)
    return compiled


def leaf(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `lean` helper that is so small that passing its arrays would outlast it."""
    return lean(function, forceinline=True)


def lean(function: Callable[..., Any], **options: bool) -> Callable[..., Any]:
    """A helper that makes and returns no array. It counts no references, which would outlast its arithmetic."""
    compiled: Callable[..., Any] = numba.njit(
        _nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, fastmath=_FAST_SUMS, error_model="numpy", **options
    )(function)
    return compiled


@intrinsic  # type: ignore[untyped-decorator]
def call_loss(context: Any, address: Any, z: Any, y: Any, parameter: Any) -> Any:
    """Call `pointer(pointwise).address`. Passing the function itself costs microseconds at each call from Python."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(context.get_value_type(POINTWISE.return_type), [ir.DoubleType()] * 3)
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return POINTWISE.return_type(INTEGER, REAL, REAL, REAL), generate


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that is called for each row. A call would count references to each of its arrays."""
    compiled: Callable[..., Any] = numba.njit(inline="always", error_model="numpy")(function)
    return compiled


@cache
def pointer(pointwise: Callable[..., Any]) -> Any:
    """A loss's scalar formula as a function pointer, so that one cached kernel serves every loss."""
    signature = (POINTWISE.args, POINTWISE.return_type)
    compiled = cached(CFunc(pointwise, signature, locals={}, options={"error_model": "numpy"}), pointwise)
    compiled.compile()
    # Numba would otherwise work out this type again at each call, which takes longer than a small minibatch.
    compiled._numba_type_ = LOSS
    return compiled
