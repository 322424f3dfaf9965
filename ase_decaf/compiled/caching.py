"""How loops are compiled, and whether Numba has anywhere to keep the result.

It tries beside the source, then the user's cache folder. In a read-only container both fail, and
``cache=True`` would raise on import; ``cache=CACHE`` compiles in each process instead.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

from numba import extending, njit


def _can_cache() -> bool:
    try:
        njit(cache=True)(_can_cache)
    except RuntimeError:
        return False
    return True


CACHE = _can_cache()
_OPTIONS = {"fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True}

# Numba's type hints lack some options, and leave in an intrinsic's first argument, which callers do not pass.
jit: Any = njit
intrinsic: Any = extending.intrinsic
_overload: Any = extending.overload


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """The decorator of every numerical loop.

    A compiled caller gets a copy of its own. Shared copies can differ in the last bit, and which one ran
    would depend on what the process had loaded first.
    """
    options = _OPTIONS | options
    from_python = jit(cache=CACHE, nogil=True, **options)(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return from_python(*arguments)

    _overload(call, jit_options=options | {"forceinline": True}, strict=False)(lambda *_: function)
    return call


def inner(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """The same for one that neither makes nor returns an array. It is spared the counting of references."""
    return compiled(function, _nrt=False, **options)
