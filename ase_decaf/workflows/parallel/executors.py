"""Where tasks run: in this process, in local processes, or on a Dask cluster."""

import math
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import closing, contextmanager, nullcontext, suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from ase_decaf.references.clock import Clock
from ase_decaf.references.processes import end_descendants
from ase_decaf.support.progress import waiting
from ase_decaf.workflows.parallel.benches import clear_benches

_CONNECT_SECONDS = 10


class Tasks:
    """Tasks under way, each with a tag. With no executor they run here, as they are started."""

    def __init__(self, executor: Executor | None, clock: Clock | None = None) -> None:
        self._executor = executor
        self._clock = clock  # of the reference, if that is what they run
        self._broken = ""
        self._running: dict[Future[Any], Any] = {}
        self._ended: SimpleQueue[Future[Any]] = SimpleQueue()

    @property
    def room(self) -> float:
        """How many can run at once, or infinity if the executor does not tell."""
        return 1 if self._executor is None else getattr(self._executor, "_max_workers", math.inf)

    def start(self, tag: Any, function: Callable[[Any], Any], item: Any) -> None:
        """Begin ``function(item)``."""
        future: Future[Any] = Future()
        try:
            if self._executor is None:
                future.set_result(function(item))
            else:
                future = self._executor.submit(function, item)
        except Exception as error:
            if self._executor is not None and not isinstance(error, BrokenExecutor):
                raise
            future.set_exception(error)
        self._running[future] = tag
        future.add_done_callback(self._ended.put)

    def finished(self) -> tuple[Any, Any] | None:
        """Wait for one to end, and return its tag with its result or its exception. It is ``None`` after all.

        If the executor itself breaks, all that it did finish is returned first, and then it is a
        ``RuntimeError``.
        """
        while self._running:
            with waiting(self._clock.usual) if self._clock else nullcontext():
                tag = self._running.pop(future := self._ended.get())
            try:
                outcome = future.exception() or future.result()
            except CancelledError:
                outcome = BrokenExecutor("its tasks were cancelled")
            if not isinstance(outcome, BrokenExecutor):
                return tag, outcome
            self._broken = str(outcome) or type(outcome).__name__
        if self._broken:
            raise RuntimeError(
                f"the executor stopped working ({self._broken}). The store is safe: run again to resume"
            )
        return None

    def close(self) -> None:
        """Cancel the rest."""
        for future in self._running:
            future.cancel()


def outcomes(
    executor: Executor | None,
    function: Callable[[Any], Any],
    items: Sequence[Any],
    clock: Clock | None = None,
) -> Generator[tuple[int, Any], None, None]:
    """Yield each item's index with its outcome, as ``Tasks`` does. Closing this cancels the rest."""
    with closing(Tasks(executor, clock)) as tasks:
        for index, item in enumerate(items):
            tasks.start(index, function, item)
            if executor is None:
                yield from iter(tasks.finished, None)
        yield from iter(tasks.finished, None)


class LocalProcesses(ThreadPoolExecutor):
    """Worker processes with ``threads`` threads each, which end with their codes when their parent does.

    One that dies is replaced and its task tried once more, where a plain process pool would break.
    """

    def __init__(self, workers: int, threads: int = 1) -> None:
        super().__init__(workers)
        self._worker_threads = threads
        self._pools: dict[int, ProcessPoolExecutor] = {}
        self._pids: dict[int, int] = {}
        self._lifeline, self._held = multiprocessing.Pipe(duplex=False)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(self._in_process, partial(fn, *args, **kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Ends running tasks too, so that an interrupt does not wait for a long calculation."""
        self._held.close()
        super().shutdown(cancel_futures=True)
        for pool in self._pools.values():
            pool.shutdown()
        self._lifeline.close()

    def _in_process(self, task: Callable[[], Any]) -> Any:
        thread = threading.get_ident()
        for _ in range(2):
            if self._held.closed:
                break
            try:
                if thread not in self._pools:
                    context = multiprocessing.get_context("spawn")
                    self._pools[thread] = ProcessPoolExecutor(
                        1, context, _start_worker, (self._worker_threads, self._lifeline)
                    )
                    self._pids[thread] = self._pools[thread].submit(os.getpid).result()
                return self._pools[thread].submit(task).result()
            except BrokenExecutor:
                if thread in self._pids:  # A worker that crashed has left its code running, in its group.
                    with suppress(OSError, AttributeError):
                        os.killpg(self._pids.pop(thread), signal.SIGTERM)
                self._pools.pop(thread).shutdown()
        raise RuntimeError(
            "its worker process died twice: the code may have crashed, hung or run out of memory"
        )


def _start_worker(threads: int, lifeline: Connection) -> None:
    from threadpoolctl import threadpool_limits

    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = str(threads)
    threadpool_limits(threads)  # for the libraries that are loaded already
    signal.signal(signal.SIGINT, lambda *_: None)  # The parent decides.
    with suppress(OSError, AttributeError):
        os.setsid()

    def end() -> None:
        end_descendants()
        clear_benches()
        os._exit(0)

    def end_with_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        # Not a daemon, or the worker could exit while a code that ignores SIGTERM is still to be killed.
        with suppress(RuntimeError):  # It is exiting already, and so has no task.
            threading.Thread(target=end, daemon=False).start()

    threading.Thread(target=end_with_parent, daemon=True).start()


@contextmanager
def dask_cluster(address: str, module: Path | None = None) -> Iterator[Executor]:
    """The workers of the scheduler at ``address``. ``module`` is a Python file that each should import."""
    try:
        import dask
        from distributed import Client, UploadFile
    except ImportError as error:
        raise ImportError(
            f"a scheduler needs Dask ({error}). Install it with `pip install dask distributed`, "
            'or from the ase-decaf source folder with `pip install ".[dask]"`'
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ConnectionError(f"no Dask scheduler answers at {address}: {error}") from None
    # Walkers carry the model with them, since the workers may not see the store.
    with client, dask.config.set({"distributed.admin.large-graph-warning-threshold": "2GB"}):
        if module:
            client.register_plugin(UploadFile(str(module)), name=f"ase-decaf-{module.name}")
        yield client.get_executor(pure=False)
