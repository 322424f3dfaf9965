"""Whether Numba has anywhere to keep compiled code.

It tries beside the source, then the user's cache folder. In a read-only container both fail, and
``cache=True`` would raise on import; ``cache=CACHE`` compiles in each process instead.
"""

from numba import njit


def _can_cache() -> bool:
    try:
        njit(cache=True)(_can_cache)
    except RuntimeError:
        return False
    return True


CACHE = _can_cache()
