"""Work shared among threads, with results that do not depend on their number."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from threading import Lock
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_shared = ContextVar("shared", default=False)


def in_threads(work: Callable[[Task], Result], tasks: list[Task], most: int = 64) -> Iterator[Result]:
    """Results in the order of the tasks, so that sums do not depend on the number of threads."""
    n_threads = min(_threads_for(tasks), most)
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


def share_out(
    work: Callable[[Task], Result], tasks: list[Task], take: Callable[[Result], object] = lambda _: None
) -> None:
    """The same for tasks of about a millisecond, where waking a thread for each result would cost too much.

    Whichever thread is free calls ``take`` on the results, one at a time and in their order.
    """
    if (n_threads := _threads_for(tasks)) == 1:
        for task in tasks:
            take(work(task))
        return
    waiting, done, taking, taken = deque(enumerate(tasks)), dict[int, Result](), Lock(), 0

    def take_up() -> None:
        nonlocal taken
        while taken in done:
            take(done.pop(taken))
            taken += 1

    def go_on() -> None:
        try:
            while job := _next_of(waiting):
                done[job[0]] = work(job[1])
                if taking.acquire(blocking=len(done) > 4 * n_threads):
                    try:
                        take_up()
                    finally:
                        taking.release()
        finally:  # An error or a signal in one thread ends the others too.
            waiting.clear()

    with ThreadPoolExecutor(n_threads - 1) as pool:
        helpers = [pool.submit(go_on) for _ in range(n_threads - 1)]
        go_on()
    for helper in helpers:
        helper.result()
    take_up()


@contextmanager
def sharing_the_machine() -> Iterator[None]:
    """Within it, the other cores belong to other processes, unless ``OMP_NUM_THREADS`` is set."""
    token = _shared.set(True)
    try:
        yield
    finally:
        _shared.reset(token)


def _next_of(waiting: deque[Task]) -> Task | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def _threads_for(tasks: list[Task]) -> int:
    return min(len(tasks) // 2, _thread_count()) if len(tasks) > 3 else 1


def _thread_count() -> int:
    """``OMP_NUM_THREADS`` if that is set, and otherwise the cores that this process may use."""
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    if _shared.get():
        return 1
    return min(16, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
