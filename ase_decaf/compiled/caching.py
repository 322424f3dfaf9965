"""How loops are compiled, and whether Numba has anywhere to keep the result.

It tries beside the source, then the user's cache folder. In a read-only container both fail, and
``cache=True`` would raise on import; ``cache=CACHE`` compiles in each process instead.
"""

from typing import Any

from numba import extending, njit


def _can_cache() -> bool:
    try:
        njit(cache=True)(_can_cache)
    except RuntimeError:
        return False
    return True


CACHE = _can_cache()

compiled = njit(cache=CACHE, nogil=True, fastmath=True, error_model="numpy")
"""The decorator of every numerical loop."""

inlined = njit(cache=CACHE, nogil=True, fastmath=True, error_model="numpy", forceinline=True)
"""For a few lines inside an inner loop, where a call would cost more than they do."""

intrinsic: Any = extending.intrinsic  # Its type hints leave in the first argument, which callers do not pass.
