"""The elastic tensor by central differences of the stress, and which strain the reference takes next.

Every strain is labelled forwards. The model supplies the backward side, which only corrects for
anharmonicity, and the last relaxation of the ions. Whichever of the two is less sure is labelled next.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ase_decaf import tuning
from ase_decaf.support.progress import Progress
from ase_decaf.workflows.elasticity.strains import Strains
from ase_decaf.workflows.elasticity.tensor import Symmetry
from ase_decaf.workflows.jobs import Job

_DRAWS = 400


class Tensor(NamedTuple):
    """In eV/Å³ and Mandel's notation."""

    best: np.ndarray  # (6, 6)
    draws: np.ndarray  # (n, 6, 6) of its error

    @property
    def errors(self) -> np.ndarray:
        """One standard deviation of each constant."""
        return np.sqrt(np.mean(self.draws**2, axis=0))

    @property
    def doubt(self) -> float:
        """The largest error, as a share of the two diagonal constants of its row and column."""
        roots = np.sqrt(np.abs(self.best.diagonal()))
        return float((self.errors / np.outer(roots, roots)).max())


class Measurement:
    """Differences over strains of the size ``delta``."""

    def __init__(self, job: Job, strains: Strains, symmetry: Symmetry, delta: float) -> None:
        self._job, self._strains, self._symmetry, self._delta = job, strains, symmetry, delta
        self._forward = delta * symmetry.strains()
        self._miss = np.nan  # eV/Å³: the RMS error of the last backward stress that was predicted

    def label_forwards(self, report: Progress) -> None:
        """The calls that no model can save."""
        done = 0
        while left := list(self._forward[done:]):
            done += len(self._strains.label(left[: self._job.room()]))
            report(f"strain {done} of {len(self._forward)}", done / len(self._forward))

    def confirm(self, tolerance: float, report: Progress) -> None:
        """Test the model, and label on until the tensor is known to ``tolerance``, or no label would help."""
        while (
            found := self._job.decide("next", partial(self._next, tolerance, self._job.room()))
        ) is not None:
            strains = list(np.reshape(found, (-1, 6)))
            misses = zip(strains, self._strains.label(strains), strict=True)
            if firsts := [miss for strain, miss in misses if self._strains.count(strain) == 1]:
                self._miss = np.fmax.reduce(firsts)
            report("testing the model", 0.5)

    def tensor(self) -> Tensor:
        """The least-squares fit among the tensors that symmetry allows. What that leaves over is noise."""
        settled, basis = self._strains.settled, self._symmetry.basis
        changes = np.ravel([settled(x).stress - settled(-x).stress for x in self._forward])
        design = self._symmetry.design(2 * self._forward)
        solver = np.linalg.pinv(design)
        noise = np.sum((design @ solver @ changes - changes) ** 2) / (len(changes) - len(basis))
        spreads = np.repeat([np.sqrt(noise + sum(self._doubts(x) ** 2)) for x in self._forward], 6)
        draws = spreads * np.random.default_rng(0).standard_normal((_DRAWS, len(changes)))
        return Tensor(np.tensordot(solver @ changes, basis, 1), np.tensordot(draws @ solver.T, basis, 1))

    def _doubts(self, strain: np.ndarray) -> np.ndarray:
        """Of the stress on the forward and the backward side. With no test of the model it is NaN."""
        count, settled = self._strains.count, self._strains.settled
        return np.array([settled(x).gain if count(x) else self._miss for x in (strain, -strain)])

    def _next(self, tolerance: float, most: int) -> np.ndarray | None:
        """The strains that are least sure, if any is worth a label."""
        if (tensor := self.tensor()).doubt <= tolerance:
            return None
        sides = [x for strain in self._forward for x in (strain, -strain)]
        doubts = np.nan_to_num(np.ravel([self._doubts(strain) for strain in self._forward]), nan=np.inf)
        doubts *= [self._strains.count(x) < tuning.LABELS_FOR_A_STRAIN for x in sides]
        harmless = tolerance * self._delta * np.abs(tensor.best.diagonal()).min() / 2
        chosen = [sides[i] for i in np.argsort(-doubts, kind="stable")[:most] if doubts[i] > harmless]
        return np.array(chosen) if chosen else None
