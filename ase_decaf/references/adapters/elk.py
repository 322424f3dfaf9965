"""Elk."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ase_decaf.references.adapters.adapter import Adapter, Question


class _Elk(Adapter):
    @contextmanager
    def running(self, calculator: Any, question: Question) -> Iterator[None]:
        """ASE groups the atoms by element for Elk, and leaves the forces in that order."""
        yield
        if "forces" in calculator.results:
            symbols = list(question.atoms.symbols)
            grouped = np.argsort([symbols.index(symbol) for symbol in symbols], kind="stable")
            calculator.results["forces"] = np.asarray(calculator.results["forces"])[grouped.argsort()]


ELK = _Elk(
    moments="guess",
    hidden_state="^(chgexs|momfix)=",
    incidental="maxscl|mixtype|beta0|tforce",
    by_element=r"^(dft|lda)\+u=",
    by_atom="^mommtfix=",
    open_keys=True,
    output="INFO.OUT",
)
