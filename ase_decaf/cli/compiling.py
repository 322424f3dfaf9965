"""Telling the user that Numba is compiling, which would otherwise look like a job that hangs."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

import click
from numba.core import event

from ase_decaf.compiled.caching import CACHE

_LATER = (
    "Later runs reuse them." if CACHE else "To keep them for later runs, set NUMBA_CACHE_DIR to a folder."
)


class _Listener(event.Listener):
    """Collecting garbage would add a fifth to the time, and so waits until a function is done."""

    def __init__(self) -> None:
        self._depth, self._has_told, self._collects = 0, False, True

    def on_start(self, _: event.Event) -> None:
        if not self._has_told:
            click.echo(
                f"Compiling the model's loops for this processor, in up to a minute. {_LATER}", err=True
            )
        if not self._depth:
            self._collects = gc.isenabled()
            gc.disable()
        self._depth, self._has_told = self._depth + 1, True

    def on_end(self, _: event.Event) -> None:
        self._depth -= 1
        if not self._depth and self._collects:
            gc.enable()


@contextmanager
def announced() -> Iterator[None]:
    """Within it, one line on standard error says so if anything has to be compiled."""
    with event.install_listener("numba:compile", _Listener()):
        yield
