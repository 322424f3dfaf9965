"""The posterior that a store keeps beside its model, so that learning resumes at once.

It can always be made again from the labels, to the last bit. So a file that is missing, damaged or of other
labels is passed over, and one that cannot be written is done without.
"""

import hashlib
import json
import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ase_decaf import __version__, tuning
from ase_decaf.model.formats import archive
from ase_decaf.model.inference.solver import SparseSolver
from ase_decaf.model.trainer import Trainer
from ase_decaf.structures.label_set import content_of
from ase_decaf.structures.labels import Label

_log = logging.getLogger(__name__)


class KeptPosterior:
    """The file at ``path``, and how far it has got."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._fit: object = None  # the solver's ``starts``, which each fit replaces
        self._count = 0

    def take_up(self, trainer: Trainer) -> None:
        """Hand it to a model that has just been loaded, if it is that one's."""
        if not isinstance(solver := trainer.solver, SparseSolver):
            return
        with suppress(OSError, ValueError, LookupError):
            header, arrays = archive.read(self.path)
            if header["digest"] == _digest(solver, trainer.labels.distinct[: header["count"]]):
                solver.restore_posteriors(header["count"], arrays)
                self._fit, self._count = solver.starts, header["count"]

    def follow(self, trainer: Trainer, lag: int) -> None:
        """Write the model's posterior after a fit, or if the file lacks more than ``lag`` labels."""
        if not (isinstance(solver := trainer.solver, SparseSolver) and solver.posteriors):
            return
        count = solver.n_absorbed
        if count < tuning.FEWEST_TO_KEEP or (self._fit is solver.starts and count - self._count <= lag):
            return
        self._fit, self._count = solver.starts, count
        header = {"count": count, "digest": _digest(solver, trainer.labels.distinct[:count])}
        try:
            archive.write(self.path, header, solver.posterior_arrays())
        except OSError as error:
            _log.info("The posterior is not kept: %s", error)


def _digest(solver: SparseSolver, labels: Sequence[Label]) -> str:
    """Of all that a posterior follows from. The fit's variances stand for its basis."""
    variances = [(start.scales.tolist(), sorted(start.noises.items())) for start in solver.starts.values()]
    digest = hashlib.sha256(json.dumps([__version__, solver.n_built, variances]).encode())
    for label in labels:
        digest.update(b"".join(content_of(label)))
    return digest.hexdigest()
