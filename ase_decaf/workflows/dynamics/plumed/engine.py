"""PLUMED's own process. It is run as a script in the run's folder, and talks in pickles over two pipes.

Being apart gives PLUMED its own working folder, keeps the libraries of its build away from torch's, and lets
the run report it if it aborts.
"""

import ctypes
import os
import pickle
import signal
from io import BufferedReader
from typing import Any, BinaryIO


def serve(requests: BufferedReader, answers: BinaryIO) -> None:
    """Set up, and answer each step until the run closes the pipe."""

    def send(answer: Any) -> None:
        pickle.dump(answer, answers)
        answers.flush()

    try:
        # First of all, since the kernel may need a newer C++ library than the one that NumPy would load.
        ctypes.CDLL(os.environ["PLUMED_KERNEL"])
        import numpy as np
        import plumed

        commands, stop = pickle.load(requests), np.zeros(1, np.intc)
        with plumed.Plumed() as engine:
            for command in commands:
                engine.cmd(*command)
            send(None)
            while requests.peek(1):
                (step, how), bias = pickle.load(requests), np.zeros(1)
                for command in (
                    *step.items(),
                    ("setStopFlag", stop),
                    ("prepareCalc",),
                    (how,),
                    ("getBias", bias),
                ):
                    engine.cmd(*command)
                send((bias[0], step["setForces"], step["setVirial"], bool(stop[0])))
    except (BrokenPipeError, EOFError):
        pass
    except Exception as error:
        send(" ".join(str(each) for each in (error, error.__cause__) if each) or type(error).__name__)


if __name__ == "__main__":
    for number in signal.SIGINT, signal.SIGTERM:  # The run decides when to stop.
        signal.signal(number, signal.SIG_IGN)
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever PLUMED prints must stay out of the pipe.
    serve(os.fdopen(0, "rb"), pipe)
