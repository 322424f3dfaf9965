"""A real Dask scheduler and workers, as processes of their own on 127.0.0.1."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from types import SimpleNamespace

from distributed import Client


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


@contextmanager
def dask_on_loopback(folder, workers=2):
    """Each process has a current folder of its own, so that none sees the caller's files by accident."""
    processes = []

    def start(module, *arguments):
        home = folder / f"node{len(processes)}"
        home.mkdir(parents=True)
        command = [sys.executable, "-m", f"distributed.cli.{module}", *arguments, "--host", "127.0.0.1"]
        command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        with (home / "log").open("w") as log:
            processes.append(subprocess.Popen(command, cwd=home, stdout=log, stderr=log))
        return processes[-1]

    def start_worker():
        return start("dask_worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", "space")

    try:
        file = folder / "scheduler.json"
        scheduler = start("dask_scheduler", "--port", "0", "--scheduler-file", str(file))
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        started = [start_worker() for _ in range(workers)]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=120)
            yield SimpleNamespace(address=address, client=client, scheduler=scheduler, workers=started)
    finally:
        for process in processes:
            process.kill()
            process.wait()
