"""Run one function of a benchmark in a process of its own, so that the peak memory is that function's."""

import inspect
import json
import subprocess
import sys
import tempfile

from measure import run_process


def in_new_process(job, *arguments):
    """The dictionary that ``job`` returns, with ``memory_gb``. Its file must call ``answer_parent``."""
    with tempfile.TemporaryFile("w+") as output:
        command = [sys.executable, inspect.getfile(job), job.__name__, json.dumps(arguments, default=str)]
        try:
            memory = run_process(command, 1, output)["memory"]
        except subprocess.CalledProcessError:
            output.seek(0)
            raise RuntimeError(output.read()) from None
        output.seek(0)
        return json.loads(output.readlines()[-1]) | {"memory_gb": memory}


def answer_parent(jobs):
    """Run the one of these functions, by name, that the command line asks for."""
    name, arguments = sys.argv[1:]
    print(json.dumps(jobs[name](*json.loads(arguments))))
