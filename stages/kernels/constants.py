"""Physical constants, and the one set of options for compiled kernels."""

from typing import Any

SPEED_OF_LIGHT = 299_792_458.0

# Kernels release the GIL and start no threads of their own: the caller decides how work is spread.
# numba's cache misses edits to a callee in another file, so keep a kernel and its callees in one file.
JIT: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": True}
