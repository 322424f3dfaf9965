"""The look at a head's labels with which its fit begins."""

from collections.abc import Sequence

import numpy as np

from ase_decaf import tuning
from ase_decaf.fingerprint.density import Density
from ase_decaf.fingerprint.smooth.frames import Scores
from ase_decaf.model.heads.head import Head
from ase_decaf.model.heads.surface import Surface
from ase_decaf.model.inference.sizes import n_points
from ase_decaf.model.packing import Packing
from ase_decaf.model.part import Survey
from ase_decaf.model.plan import Plan
from ase_decaf.model.samples import affordable, spaced
from ase_decaf.model.surroundings import Descriptor
from ase_decaf.structures.labels import Label, count_rows


def survey_for(
    kind: type[Head], density: Density, labels: Sequence[Label], before: int, on_the_fly: bool, direct: bool
) -> Survey:
    """For a head that had so many points ``before``. Its walls let the other heads' labels pass too."""
    mine = kind.labels_among(labels)
    structures = [label.atoms for label in mine]
    descriptor = Descriptor(density, elements_of(mine), Scores())

    def surveyed(packing: Packing, n_forces: int) -> Survey:
        plan = Plan.of(structures, packing, n_forces, on_the_fly)._replace(
            on_baseline=any(label.baseline for label in mine),
            weighs_baseline=all(label.baseline for label in mine) and not direct,
        )
        return Survey(
            descriptor, structures, np.zeros(0), packing, plan, 0, count_rows(kind.properties, mine)
        )

    n_points(kind, surveyed(Packing.of(descriptor, []), 0), before)  # It refuses far too large a structure.
    packing = Packing.of(descriptor, spaced(structures, affordable(structures, tuning.SURVEY)))
    survey = surveyed(packing, count_rows(["forces"], mine) if kind is Surface else 0)
    if kind is Surface and packing.crowded.all():
        survey = survey.without_frames()
    of_all = Descriptor(survey.descriptor.density, elements_of(labels), Scores())
    among = np.ix_(*[np.searchsorted(of_all.elements, descriptor.elements)] * 2)
    shortest = of_all.shortest_distances(label.atoms for label in labels)[among]
    return survey._replace(shortest=shortest, n_points=n_points(kind, survey, before))


def elements_of(labels: Sequence[Label]) -> np.ndarray:
    """Their atomic numbers, in order."""
    return np.unique(np.concatenate([label.atoms.numbers for label in labels]))
