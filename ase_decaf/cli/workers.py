"""The options that say where a command's reference calculations run."""

import os
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from ase_decaf.cli.options import Decorator


def workers_option(default: str = "none, so the calls run in turn") -> "Decorator":
    """``--workers``, with a word on its ``default``."""
    text = f"Local processes for the reference, which share the cores evenly.  [default: {default}]"
    return click.option("--workers", type=click.IntRange(min=1), help=text)


EACH_CORE = "one for each core"
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Use the workers of this Dask scheduler."
)


def open_executor(workers: int | None, scheduler: str | None, spec: str) -> AbstractContextManager[Executor]:
    """A reference's module in the current folder is sent along to Dask workers, which may not see it."""
    from ase_decaf.workflows.parallel.executors import LocalProcesses, dask_cluster

    if scheduler is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        workers = workers or cores
        asked = os.environ.get("OMP_NUM_THREADS", "")
        share = max(1, cores // workers)
        return LocalProcesses(workers, min(share, int(asked) or share) if asked.isdigit() else share)
    if workers is not None:
        raise click.UsageError("--workers is for local processes: a Dask cluster brings its own")
    module = Path(spec.partition(":")[0].removesuffix(".py") + ".py")
    return dask_cluster(scheduler, module if ":" in spec and module.is_file() else None)


def executor_if_asked(
    workers: int | None, scheduler: str | None, spec: str | None
) -> AbstractContextManager[Executor | None]:
    """The same for a job that by default has none, since one quantum code usually takes the whole machine."""
    if workers is None and scheduler is None:
        return nullcontext()
    if spec is None:
        raise click.UsageError("--workers and --scheduler are for running a --reference, and none is given")
    return open_executor(workers, scheduler, spec)
