"""Physical constants, and the one set of options for compiled kernels."""

from functools import cache
from typing import Any

SPEED_OF_LIGHT = 299_792_458.0

# Kernels release the GIL and start no threads of their own: the caller decides how work is spread.
# numba's cache misses edits to a callee in another file, so keep a kernel and its callees in one file.
# Allocate results outside a kernel, and keep to loops in it: each NumPy function there is compiled too.
JIT: dict[str, Any]


def _can_cache() -> bool:
    """Whether numba has a folder to write to. If not, each process compiles for itself."""
    from numba import njit

    try:
        njit(cache=True)(_can_cache)
    except RuntimeError:
        return False
    return True


@cache
def __getattr__(name: str) -> Any:
    """`JIT` is made on first use, so that a module which needs only a constant does not import numba."""
    if name != "JIT":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return {
        "cache": _can_cache(),
        "nogil": True,
        "error_model": "numpy",
        "fastmath": True,
        "no_cfunc_wrapper": True,
    }
