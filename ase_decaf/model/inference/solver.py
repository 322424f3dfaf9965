"""The posteriors of the default model's heads: built from all the labels, and updated by one at a time."""

import logging
import time
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ase_decaf import tuning
from ase_decaf.fingerprint.density import Density
from ase_decaf.model.calibration import Check
from ase_decaf.model.formats.archive import prefixed, under
from ase_decaf.model.heads.direct import DirectForces
from ase_decaf.model.heads.head import Head
from ase_decaf.model.heads.surface import Surface
from ase_decaf.model.inference.design import Design
from ase_decaf.model.inference.evidence import Variances
from ase_decaf.model.inference.posterior import Posterior
from ase_decaf.model.inference.surveying import elements_of, survey_for
from ase_decaf.model.inference.training import train
from ase_decaf.model.novelty import Novelty, Placed, placed
from ase_decaf.model.part import Survey
from ase_decaf.model.samples import affordable, spaced
from ase_decaf.model.sparse import HEADS, SparsePotential
from ase_decaf.structures.label_set import spans_composition
from ase_decaf.structures.labels import Label
from ase_decaf.structures.results import Property
from ase_decaf.support.progress import Progress, silent, stage

if TYPE_CHECKING:
    from gpytorch.models import GP

_log = logging.getLogger(__name__)


class SparseSolver:
    """A fit is deterministic, and so is a series of updates, with or without a ``restore`` between."""

    def __init__(self, density: Density, direct: bool) -> None:
        self.potential = SparsePotential(density=density)  # as yet with no scope and no calibration
        self.n_built = 0  # the labels that the basis was drawn from
        self.starts: dict[str, Variances] = {}  # what each posterior was built from
        self.posteriors: dict[str, Posterior] = {}  # They are large, and can be made again.
        self.n_absorbed = 0  # the labels that those hold
        self._kinds = [kind for kind in HEADS.values() if direct or kind is not DirectForces]

    def fit(self, labels: Sequence[Label], progress: Progress, on_the_fly: bool = False) -> None:
        """Forget everything, and choose basis, hyperparameters and posterior from these labels."""
        began = time.perf_counter()
        self.posteriors = {}
        surveys = self._surveys(labels, on_the_fly)
        starts, posteriors = {}, {}
        for i, (name, survey) in enumerate(surveys.items()):
            mine = HEADS[name].labels_among(labels)
            own = stage(progress, i / len(surveys), (i + 1) / len(surveys))
            own(name, 0.0)
            design, starts[name], sums = train(HEADS[name], mine, survey, own)
            probes = _probes(mine) if name == _force_head(surveys) and not on_the_fly else []
            posteriors[name] = Posterior(design, mine, starts[name], sums, probes)
            own(name, 1.0)
        self._take_fit(labels, starts, posteriors)
        weights = sum(head.n_columns for head in self.potential.heads.values())
        _log.info(
            "Fitted %d weights to %d labels in %.1f s", weights, len(labels), time.perf_counter() - began
        )

    def without(self, gone: Sequence[Label], labels: Sequence[Label]) -> "SparseSolver | None":
        """A fit to the ``labels`` that remain, with this one's basis and hyperparameters, if that can be had.

        This solver goes on as if it had been loaded.
        """
        posteriors, self.posteriors = self.posteriors, {}
        if not posteriors or not all(HEADS[name].labels_among(labels) for name in posteriors):
            return None
        try:
            for label in gone:
                for name in self._heads_for(label):
                    posteriors[name].absorb(label, sign=-1.0)
        except np.linalg.LinAlgError:
            return None
        solver = copy(self)
        solver._take_fit(labels, self.starts, posteriors)  # noqa: SLF001
        solver.posteriors = {}  # The next label makes them from the others, as it would after a load.
        return solver

    def update(self, labels: Sequence[Label]) -> None:
        """Learn ``labels[-1]`` by a low-rank update. The basis is drawn afresh if it must be, or has aged."""
        label = labels[-1]
        is_young = len(labels) < tuning.LEAST_REBUILD_GROWTH * self.n_built
        if reason := self._why_no_update(labels):
            return self._rebuild(labels, reason)
        place = placed(self.potential.surface, label.atoms) if Surface.labels_among([label]) else None
        if not is_young and (reason := self._why_out_of_range(label, place)):
            return self._rebuild(labels, reason)
        if self.n_absorbed >= len(labels):  # An earlier label was interrupted after it had been absorbed.
            self.posteriors = {}
        misfit = self._absorb(labels)
        if not is_young and misfit >= tuning.REBUILD_MISFIT:
            return self._rebuild(labels, f"an update left the new label off by {misfit:.1f} times the noise")
        heads = {name: self.posteriors[name].weighted(head) for name, head in self.potential.heads.items()}
        for name in self._heads_for(label):
            for part in heads[name].parts:
                part.cover(label.atoms)
        self._publish(heads, self.potential.novelty.including(*place) if place else self.potential.novelty)

    def check_room(self, learned: Sequence[Label], more: Sequence[Label]) -> None:
        """Raise ``TooLarge`` if a rebuild with ``more`` labels would pass the memory limit."""
        labels = [*learned, *more]
        if len(labels) < tuning.REBUILD_GROWTH * self.n_built:
            no_larger = max(len(x.atoms) for x in more) <= max(len(x.atoms) for x in learned)
            if no_larger and len(elements_of(labels)) == len(elements_of(learned)):
                return
        self._surveys(labels, on_the_fly=True)

    def left_out(self, labels: Sequence[Label]) -> list[Check]:
        """Expected and true errors of some of the labels just fitted, each as if left out."""
        return self.posteriors[_force_head(self.posteriors)].checks if Surface.name in self.posteriors else []

    def to_gpytorch(self, labels: Sequence[Label]) -> "GP":
        """The heads as one exact process."""
        from ase_decaf.model.specification.process import Process, Trained

        self._absorb(labels)
        return Process(
            [
                Trained(head.at_full_weight, self.posteriors[name].variances, head.labels_among(labels))
                for name, head in self.potential.heads.items()
            ]
        )

    def header(self) -> dict[str, Any]:
        """The potential's, with the hyperparameters. The covariances follow from these and the labels."""
        header = self.potential.header()
        for name, start in self.starts.items():
            found = {"scales": start.scales.tolist(), "noises": start.noises, "restraint": start.restraint}
            header["heads"][name] |= found
        return header | {"n_built": self.n_built}

    def restore(
        self, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], labels: Sequence[Label]
    ) -> None:
        """Undo ``header`` and the potential's ``arrays``."""
        self.potential = self.potential.restored(header, arrays)
        self.n_built = header["n_built"]
        for name, entry in header["heads"].items():
            self.starts[name] = Variances(np.array(entry["scales"]), entry["noises"], entry["restraint"])

    def posterior_arrays(self) -> dict[str, np.ndarray]:
        """What ``restore_posteriors`` takes."""
        states = (prefixed(f"{name}/", posterior.state()) for name, posterior in self.posteriors.items())
        return {key: array for state in states for key, array in state.items()}

    def restore_posteriors(self, count: int, arrays: Mapping[str, np.ndarray]) -> None:
        """Take up the posteriors of this very fit, which hold its first ``count`` labels."""
        heads = self.potential.heads.items()
        self.posteriors = {
            name: Posterior.restored(Design(head), under(f"{name}/", arrays)) for name, head in heads
        }
        self.n_absorbed = count

    def _take_fit(
        self, labels: Sequence[Label], starts: dict[str, Variances], posteriors: dict[str, Posterior]
    ) -> None:
        heads = {name: posterior.weighted(posterior.design.head) for name, posterior in posteriors.items()}
        structures = [label.atoms for label in Surface.labels_among(labels)]
        novelty = Novelty.survey(heads.get(Surface.name), structures, elements_of(labels).max())
        self.starts, self.posteriors = starts, posteriors
        self.n_built = self.n_absorbed = len(labels)
        self._publish(heads, novelty)

    def _heads_for(self, label: Label) -> list[str]:
        return [kind.name for kind in self._kinds if kind.labels_among([label])]

    def _surveys(self, labels: Sequence[Label], on_the_fly: bool) -> dict[str, Survey]:
        sizes = {name: head.n_points for name, head in self.potential.heads.items()}
        direct = DirectForces in self._kinds
        return {
            kind.name: survey_for(
                kind, self.potential.density, labels, sizes.get(kind.name, 0), on_the_fly, direct
            )
            for kind in self._kinds
            if kind.labels_among(labels)
        }

    def _why_no_update(self, labels: Sequence[Label]) -> str | None:
        """Why the present heads cannot learn the last label, or have been outgrown, if so."""
        label = labels[-1]
        if len(labels) >= tuning.REBUILD_GROWTH * self.n_built:
            return f"the labels have grown from {self.n_built} to {len(labels)}"
        for name in self._heads_for(label):
            head = self.potential.heads.get(name)
            if head is None or set(head.properties) & label.values.keys() - self.starts[name].noises.keys():
                return "the label has a new property"
            if not head.descriptor.knows(label.atoms):
                return "the label has a new element"
            if isinstance(head, Surface) and head.weighs_baseline and not label.baseline:
                return "the label is a bare difference, from which the baseline's weight cannot be learned"
        if "energy" in label.values and not spans_composition(labels[: self.n_built], label.atoms):
            return "the label has a new composition"
        return None

    def _why_out_of_range(self, label: Label, place: Placed | None) -> str | None:
        """Why a new basis would serve the label better, if so."""
        for name in self._heads_for(label):
            for part in self.potential.heads[name].parts:
                if not part.covers(label.atoms):
                    return f"the label lies outside the range of its part {part.name}"
        if place and self.potential.novelty.std(*place).any():
            return "the label has an atom unlike those that the basis was drawn from"
        return None

    def _rebuild(self, labels: Sequence[Label], reason: str) -> None:
        _log.info("Rebuilding the model: %s", reason)
        self.fit(labels, silent, on_the_fly=True)

    def _absorb(self, labels: Sequence[Label]) -> float:
        """Condition on the labels that are new. Returns the last one's misfit, in units of the noise.

        The posteriors of a loaded model are first made again, by the steps that first made them.
        """
        posteriors, self.posteriors = self.posteriors, {}  # An interrupt must not leave them half updated.
        if not posteriors or self.n_absorbed > len(labels):
            _log.info("Making the posterior again from %d labels", len(labels))
            self.n_absorbed = self.n_built
            for name, head in self.potential.heads.items():
                mine = head.labels_among(labels[: self.n_built])
                posteriors[name] = Posterior(Design(head), mine, self.starts[name])
        misfits = {}
        for label in labels[self.n_absorbed :]:
            misfits = {name: posteriors[name].absorb(label) for name in self._heads_for(label)}
        self.n_absorbed, self.posteriors = len(labels), posteriors
        return misfits.get(_force_head(posteriors), 0.0)

    def _publish(self, heads: dict[str, Head], novelty: Novelty) -> None:
        noises: dict[Property, float] = {}
        for posterior in self.posteriors.values():  # Direct forces come later, and so have the say.
            noises |= {key: x for key, x in posterior.variances.noises.items() if key != "dipole"}
        self.potential = replace(self.potential, heads=heads, noises=noises, novelty=novelty)


def _force_head(names: Mapping[str, object]) -> str:
    return DirectForces.name if DirectForces.name in names else Surface.name


def _probes(labels: Sequence[Label]) -> list[Label]:
    """The labels whose errors, had each been left out, calibrate a fit."""
    usable = [x for x in labels if x.count("forces") == 3 * len(x.atoms) <= 3 * tuning.PROBES["largest"]]
    if len(usable) < tuning.PROBES["fewest"]:
        return []
    return spaced(usable, affordable([label.atoms for label in usable], tuning.PROBES))
