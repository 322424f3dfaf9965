"""The default model: sparse Gaussian processes on smooth frames, one for each head."""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ase_decaf import tuning
from ase_decaf.fingerprint.density import Density
from ase_decaf.fingerprint.smooth.frames import Scores
from ase_decaf.model.calibration import Check
from ase_decaf.model.doubt import add_doubt, force_doubt
from ase_decaf.model.formats.archive import prefixed, under
from ase_decaf.model.heads.born import BornCharges
from ase_decaf.model.heads.dipole import Dipole
from ase_decaf.model.heads.direct import DirectForces
from ase_decaf.model.heads.head import Head
from ase_decaf.model.heads.surface import Surface
from ase_decaf.model.inference.design import Design
from ase_decaf.model.inference.evidence import Variances
from ase_decaf.model.inference.posterior import Posterior
from ase_decaf.model.inference.sizes import n_points
from ase_decaf.model.inference.training import train
from ase_decaf.model.novelty import Novelty, placed
from ase_decaf.model.packing import Packing
from ase_decaf.model.part import Survey
from ase_decaf.model.samples import affordable, spaced
from ase_decaf.model.surroundings import Descriptor, Surroundings
from ase_decaf.structures.labels import Label, count_rows
from ase_decaf.structures.results import BORN, Property, Results, Values
from ase_decaf.support.progress import Progress, silent, stage

if TYPE_CHECKING:
    from gpytorch.models import GP

_log = logging.getLogger(__name__)
_KINDS: dict[str, type[Head]] = {kind.name: kind for kind in (Surface, DirectForces, Dipole, BornCharges)}


class SparseRegressor:
    """The energy surface always; direct forces if asked for; the dipole and Born charges if labelled."""

    def __init__(self, density: Density, direct: bool) -> None:
        self.density, self.direct = density, direct
        self.heads: dict[str, Head] = {}
        self._starts: dict[str, Variances] = {}  # what each posterior was built from
        self._posteriors: dict[str, Posterior] = {}
        self.noises: dict[Property, float] = {}
        self._novelty, self._n_built = Novelty.survey(None, [], 0), 0
        self._formulas: set[tuple[int, ...]] | None = None  # of the labels that it was built from

    def fit(self, labels: Sequence[Label], progress: Progress, growing: bool = False) -> None:
        """Forget everything, and choose basis, hyperparameters and posterior from these labels."""
        began, elements = time.perf_counter(), _elements(labels)
        plans = {name: mine for name in _KINDS if (mine := self._labels_for(name, labels))}

        self._posteriors = {}  # They are large, and can be made again.
        surveys = {name: self._survey(name, mine, labels, growing) for name, mine in plans.items()}
        heads, starts, posteriors = {}, {}, {}
        for i, (name, mine) in enumerate(plans.items()):
            own = stage(progress, i / len(plans), (i + 1) / len(plans))
            own(name, 0.0)
            design, starts[name], sums = train(_KINDS[name], mine, surveys[name], own)
            gives_forces = name == ("direct" if "direct" in plans else "surface")
            probes = _probes(mine) if gives_forces and not growing else []
            heads[name], posteriors[name] = design.head, Posterior(design, mine, starts[name], sums, probes)
            own(name, 1.0)
        self.heads, self._starts, self._posteriors, self._n_built = heads, starts, posteriors, len(labels)
        self._formulas = None
        self._publish()
        structures = [label.atoms for label in plans.get("surface", [])]
        self._novelty = Novelty.survey(heads.get("surface"), structures, elements.max())
        weights = sum(head.n_columns for head in heads.values())
        _log.info(
            "Fitted %d weights to %d labels in %.1f s", weights, len(labels), time.perf_counter() - began
        )

    def update(self, labels: Sequence[Label]) -> None:
        """Absorb ``labels[-1]`` by a low-rank update, or rebuild when that is due."""
        if reason := self._lack(labels) or self._extend(labels):
            _log.info("Rebuilding the model: %s", reason)
            self.fit(labels, silent, growing=True)

    def check_room(self, learned: Sequence[Label], more: Sequence[Label]) -> None:
        """Raise ``TooLarge`` if a rebuild with ``more`` labels would pass the memory limit."""
        labels = [*learned, *more]
        if len(labels) < tuning.REBUILD_GROWTH * self._n_built:
            no_larger = max(len(x.atoms) for x in more) <= max(len(x.atoms) for x in learned)
            if no_larger and len(_elements(labels)) == len(_elements(learned)):
                return
        for name in _KINDS:
            if mine := self._labels_for(name, labels):
                self._survey(name, mine, labels, growing=True)

    def predict(
        self, atoms: Atoms, uncertainty: bool, dipole: bool, baseline: Values | None = None
    ) -> Results:
        """Whatever the heads give. With ``uncertainty``, their doubts and the ``deviations`` behind them."""
        results: Results = {}
        surroundings = novel = None
        for name, head in self.heads.items():
            if name == BornCharges.name or (name == Dipole.name and not dipole):
                continue
            if len(self.heads) > 1 and not head.descriptor.knows(atoms):
                _refuse_elements(head, atoms)
                continue
            if surroundings is None or surroundings.expansion is not head.descriptor.expansion:
                surroundings = Surroundings(head.descriptor, atoms, baseline=baseline)
            results.update((head if baseline else head.at_full_weight).predict(surroundings, uncertainty))
            if "novelty" in results:
                novel = self._novelty.std(surroundings, results.pop("novelty"))
        if novel is not None:
            add_doubt(results, atoms, self.noises, novel)
        return results

    def born_charges(self, atoms: Atoms, uncertainty: bool) -> Results:
        """Nothing, unless labels of all these elements have had them."""
        head = self.heads.get(BornCharges.name)
        if head is None or not head.descriptor.knows(atoms):
            return {}
        results = head.predict(Surroundings(head.descriptor, atoms), uncertainty)
        if uncertainty:
            results["born_effective_charges_std"] = np.sqrt(
                results["born_effective_charges_std"] ** 2 + self.noises[BORN]
            )
        return results

    def on_surroundings(self, surroundings: Surroundings, uncertainty: bool) -> Results:
        """The surface alone, with each atom's share of the stress, and ``forces_std`` as the only doubt."""
        results = self.surface.predict(surroundings, uncertainty, stresses=True)
        if uncertainty:
            novel = self._novelty.std(surroundings, results["novelty"])
            results["forces_std"] = force_doubt(results["deviations"], self.noises, novel)
        return results

    @property
    def surface(self) -> Surface:
        """The head that gives the energy. It is a ``ValueError`` if the labels had only dipoles."""
        if not isinstance(head := self.heads.get("surface"), Surface):
            raise ValueError("the model has no energy surface: none of its labels has an energy or forces")
        return head

    def left_out(self, labels: Sequence[Label]) -> list[Check]:
        """Expected and true errors of some of the labels just fitted, each as if left out."""
        return self._posteriors[self._force_head].checks if "surface" in self.heads else []

    def to_gpytorch(self, labels: Sequence[Label]) -> "GP":
        """The heads as one exact process."""
        from ase_decaf.model.specification.process import Process, Trained

        self._resume(labels)
        return Process(
            [
                Trained(head.at_full_weight, self._posteriors[name].variances, self._labels_for(name, labels))
                for name, head in self.heads.items()
            ]
        )

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Bases, weights and hyperparameters. The large covariances follow from these and the labels."""
        arrays, heads = self._novelty._asdict(), {}
        for name, head in self.heads.items():
            heads[name] = {
                "elements": list(head.descriptor.elements),
                "cutoff": head.descriptor.expansion.cutoff,
                "scores": head.descriptor.expansion.scores._asdict(),
                "parts": [part.name for part in head.parts],
                "scales": self._starts[name].scales.tolist(),
                "noises": self._starts[name].noises,
                "restraint": self._starts[name].restraint,
            }
            arrays |= prefixed(f"{name}.", head.state())
        return {"n_built": self._n_built, "noises": self.noises, "heads": heads}, arrays

    def restore(
        self, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], labels: Sequence[Label]
    ) -> None:
        """Undo ``state``."""
        self._n_built, self._novelty = header["n_built"], Novelty.restore(arrays["usual"], arrays.get("gaps"))
        self.noises = dict(header["noises"])
        for name, entry in header["heads"].items():
            density = replace(self.density, cutoff=float(entry["cutoff"]))
            descriptor = Descriptor(density, entry["elements"], Scores(**entry["scores"]))
            own = under(f"{name}.", arrays)
            self.heads[name] = _KINDS[name].restore(descriptor, entry["parts"], own)
            self._starts[name] = Variances(np.array(entry["scales"]), entry["noises"], entry["restraint"])

    @property
    def cutoff(self) -> float:
        """In Å: the longest of the heads'."""
        return max([self.density.cutoff, *(head.descriptor.expansion.cutoff for head in self.heads.values())])

    @property
    def _force_head(self) -> str:
        return "direct" if "direct" in self.heads else "surface"

    def _labels_for(self, name: str, labels: Sequence[Label]) -> list[Label]:
        wanted = set(_KINDS[name].properties if self.direct or name != "direct" else ())
        return [label for label in labels if wanted & label.values.keys()]

    def _heads_for(self, label: Label) -> list[str]:
        return [name for name in _KINDS if self._labels_for(name, [label])]

    def _survey(self, name: str, mine: Sequence[Label], labels: Sequence[Label], growing: bool) -> Survey:
        """What a head needs to know of its labels. Its walls must let every other label pass too."""
        kind, structures, elements = _KINDS[name], [label.atoms for label in mine], _elements(labels)
        descriptor = Descriptor(self.density, _elements(mine), Scores())
        before = self.heads[name].n_points if name in self.heads else 0
        survey = Survey(
            descriptor,
            structures,
            np.zeros(0),
            Packing.of(descriptor, []),
            n_rows=count_rows(kind.properties, mine),
            growing=growing,
            on_baseline=any(label.baseline for label in mine),
            weighs_baseline=all(label.baseline for label in mine) and not self.direct,
        )
        n_points(kind, survey, before)  # It refuses a structure that is far too large, before any search.

        sample = spaced(structures, affordable(structures, tuning.SURVEY))
        survey = survey._replace(packing=Packing.of(descriptor, sample))
        if kind is Surface:
            survey = survey.without_frames() if survey.packing.crowded.all() else survey
            survey = survey._replace(
                telling=count_rows(["forces"], mine) >= tuning.TELLING_ROWS and survey.condensed
            )
        of_all = Descriptor(survey.descriptor.density, elements, Scores())
        among = np.ix_(*[np.searchsorted(elements, descriptor.elements)] * 2)
        shortest = of_all.shortest_distances(label.atoms for label in labels)[among]
        return survey._replace(shortest=shortest, n_points=n_points(kind, survey, before))

    def _lack(self, labels: Sequence[Label]) -> str | None:
        """Why the present heads cannot learn the last label, or have been outgrown, if so."""
        label = labels[-1]
        if len(labels) >= tuning.REBUILD_GROWTH * self._n_built:
            return f"the labels have grown from {self._n_built} to {len(labels)}"
        for name in self._heads_for(label):
            head = self.heads.get(name)
            if head is None or set(head.properties) & label.values.keys() - self._starts[name].noises.keys():
                return "the label has a new property"
            if not head.descriptor.knows(label.atoms):
                return "the label has a new element"
            if isinstance(head, Surface) and head.weighs_baseline and not label.baseline:
                return "the label is a bare difference, from which the baseline's weight cannot be learned"
        if "energy" in label.values:
            if self._formulas is None:
                built = labels[: self._n_built]
                self._formulas = {tuple(_composition(x)) for x in built if "energy" in x.values}
            extended = np.array([*self._formulas, _composition(label)])
            if np.linalg.matrix_rank(extended) > np.linalg.matrix_rank(extended[:-1]):
                return "the label has a new composition"
        return None

    def _extend(self, labels: Sequence[Label]) -> str | None:
        """Absorb the last label, or return why a new basis would serve it better. A young basis must do."""
        atoms, heads = labels[-1].atoms, [self.heads[name] for name in self._heads_for(labels[-1])]
        is_young = len(labels) < tuning.LEAST_REBUILD_GROWTH * self._n_built
        outrun = [part for head in heads for part in head.parts if not part.covers(atoms)]
        if outrun and not is_young:
            return f"the label lies outside the range of its part {outrun[0].name}"
        place = placed(self.surface, atoms) if self.heads.get("surface") in heads else None
        if place and self._novelty.std(*place).any() and not is_young:
            return "the label has an atom unlike those that the basis was drawn from"
        self._resume(labels[:-1])
        try:
            misfit = self._absorb(labels[-1])
        except BaseException:
            self._posteriors = {}
            raise
        if misfit >= tuning.REBUILD_MISFIT and not is_young:
            return f"an update left the new label off by {misfit:.1f} times the noise"
        for part in outrun:
            part.cover(atoms)
        self._publish()
        if place:
            self._novelty.include(*place)
        return None

    def _resume(self, labels: Sequence[Label]) -> None:
        """Make the posteriors of a loaded model again, by the steps that first made them."""
        if self._posteriors:
            return
        _log.info("Making the posterior again from %d labels", len(labels))
        try:
            for name, head in self.heads.items():
                built = self._labels_for(name, labels[: self._n_built])
                self._posteriors[name] = Posterior(Design(head), built, self._starts[name])
            for label in labels[self._n_built :]:
                self._absorb(label)
        except BaseException:
            self._posteriors = {}
            raise

    def _absorb(self, label: Label) -> float:
        """Returns the misfit that remains in the forces or energy, in units of the noise."""
        misfits = {name: self._posteriors[name].absorb(label) for name in self._heads_for(label)}
        return misfits.get(self._force_head, 0.0)

    def _publish(self) -> None:
        for name, posterior in self._posteriors.items():
            self.heads[name].set_weights(posterior.weights())
            if isinstance(head := self.heads[name], Surface) and head.weighs_baseline:
                head.coupling = posterior.coupling()
        if "surface" in self.heads:
            surface, forces = (self._posteriors[name].variances for name in ("surface", self._force_head))
            self.noises = surface.noises | forces.noises
        if BornCharges.name in self.heads:
            self.noises = self.noises | self._posteriors[BornCharges.name].variances.noises


def _elements(labels: Sequence[Label]) -> np.ndarray:
    return np.unique(np.concatenate([label.atoms.numbers for label in labels]))


def _composition(label: Label) -> np.ndarray:
    return np.bincount(label.atoms.numbers, minlength=len(chemical_symbols))


def _probes(labels: Sequence[Label]) -> list[Label]:
    """The labels whose errors, had each been left out, calibrate a fit."""
    usable = [x for x in labels if x.count("forces") == 3 * len(x.atoms) <= 3 * tuning.PROBES["largest"]]
    if len(usable) < tuning.PROBES["fewest"]:
        return []
    return spaced(usable, affordable([label.atoms for label in usable], tuning.PROBES))


def _refuse_elements(head: Head, atoms: Atoms) -> None:
    """A dipole that cannot be given is left out. Missing forces are an error."""
    if not isinstance(head, Dipole):
        missing = sorted(set(atoms.numbers.tolist()).difference(head.descriptor.elements))
        raise ValueError(
            f"no label with {' or '.join(head.properties)} holds the element {chemical_symbols[missing[0]]}"
        )
