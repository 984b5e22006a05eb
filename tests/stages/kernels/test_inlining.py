import importlib
import pkgutil

from numba.extending import is_jitted

from sarflow.stages import kernels


def test_a_kernel_that_another_calls_is_inlined():
    """Otherwise a fresh compilation and the cache differ in the last bits, and so would two workers."""
    called = [
        each
        for found in pkgutil.iter_modules(kernels.__path__)
        for caller in vars(importlib.import_module(f"{kernels.__name__}.{found.name}")).values()
        if is_jitted(caller)
        for name in caller.py_func.__code__.co_names
        if is_jitted(each := caller.py_func.__globals__.get(name))
    ]
    assert called and not [each for each in called if each.targetoptions.get("inline") != "always"]
