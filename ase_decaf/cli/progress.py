"""Progress on standard error: a bar on a terminal, and a line now and then in a job's log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import click

from ase_decaf.support.progress import Progress, longest_wait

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
    latest = "", 0.0
    ended = threading.Event()

    def report(status: str, fraction: float) -> None:
        nonlocal latest
        latest = status, fraction
        bar.update(task, description=status, completed=fraction)

    def keep_up() -> None:
        """In a thread of its own, so that the line goes on while the job waits."""
        logged = time.monotonic()
        while not ended.wait(1.0):
            status, fraction = latest
            if wait := longest_wait():
                status = (status + wait).removeprefix("; ")
                bar.update(task, description=status)
            if not console.is_terminal and time.monotonic() - logged > _LOG_EVERY:
                logged = time.monotonic()
                click.echo(f"{title} {fraction:4.0%} {status}", err=True)

    thread = threading.Thread(target=keep_up, daemon=True)
    with bar:
        thread.start()
        try:
            yield report
        finally:
            ended.set()
            thread.join()
