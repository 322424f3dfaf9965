"""Progress on standard error: a bar on a terminal, and a line now and then in a job's log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import click

from ase_decaf.support.progress import Progress

_LOG_EVERY = 30.0  # s


@contextmanager
def progress_bar(title: str) -> Iterator[Progress]:
    """Yield ``report(status, fraction)``, which fits the ``progress`` argument of ``Model.fit``."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    bar = progress.Progress(
        progress.TextColumn(title, markup=False),
        progress.BarColumn(bar_width=20),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=console,
        refresh_per_second=4,
        redirect_stdout=sys.stdout.isatty(),
    )
    task = bar.add_task("", total=1.0)
    logged = time.monotonic()

    def report(status: str, fraction: float) -> None:
        nonlocal logged
        bar.update(task, description=status, completed=fraction)
        if not console.is_terminal and time.monotonic() - logged > _LOG_EVERY:
            logged = time.monotonic()
            click.echo(f"{title} {fraction:4.0%} {status}", err=True)

    with bar:
        yield report
