"""Work shared among threads, with results that do not depend on their number."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_shared = ContextVar("shared", default=False)


def in_threads(work: Callable[[Task], Result], tasks: list[Task], most: int = 64) -> Iterator[Result]:
    """Results in the order of the tasks, so that sums do not depend on the number of threads."""
    n_threads = min(len(tasks) // 2, _thread_count(), most) if len(tasks) > 3 else 1
    if n_threads == 1:
        yield from map(work, tasks)
        return
    waiting = iter(tasks)
    with ThreadPoolExecutor(n_threads) as pool:
        running = [pool.submit(work, task) for task in islice(waiting, 2 * n_threads)]
        while running:
            result = running.pop(0).result()
            running += [pool.submit(work, task) for task in islice(waiting, 1)]
            yield result


@contextmanager
def sharing_the_machine() -> Iterator[None]:
    """Within it, the other cores belong to other processes, unless ``OMP_NUM_THREADS`` is set."""
    token = _shared.set(True)
    try:
        yield
    finally:
        _shared.reset(token)


def _thread_count() -> int:
    """``OMP_NUM_THREADS`` if that is set, and otherwise the cores that this process may use."""
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    if _shared.get():
        return 1
    return min(16, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
