"""A part of a head: a run of its columns, with the arrays that say what those columns mean."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.fingerprint.fingerprint import Fingerprint
from ase_decaf.model.kernel.basis import Inducing
from ase_decaf.model.packing import Packing, roomy_cutoff
from ase_decaf.model.plan import Plan
from ase_decaf.model.samples import affordable, spaced
from ase_decaf.model.surroundings import Descriptor

Arrays = dict[str, np.ndarray]
Shapes = dict[str, tuple[int, ...]]


class Survey(NamedTuple):
    """What a part may look at when it chooses its columns."""

    descriptor: Descriptor
    structures: Sequence[Atoms]
    shortest: np.ndarray  # (n_elements, n_elements) Å, between any two atoms of the labels
    packing: Packing
    plan: Plan
    n_points: int = 0  # the size of the model, as inducing points for each element
    n_rows: int = 0  # the labelled numbers

    def without_frames(self) -> "Survey":
        """The bond term alone can afford to see further, unless the user has set the cutoff."""
        density = self.descriptor.density
        if density.cutoff == Fingerprint.cutoff:
            sample = spaced(self.structures, affordable(self.structures, tuning.SURVEY))
            density = replace(density, cutoff=roomy_cutoff(sample, density.cutoff, tuning.NEIGHBOURS))
        descriptor = Descriptor(density, self.descriptor.elements, self.descriptor.expansion.scores)
        return self._replace(descriptor=descriptor, plan=self.plan._replace(frames=False))


class Block(NamedTuple):
    """Columns whose weights are independent under the prior, unless they belong to ``inducing`` points."""

    size: int
    scale: str  # Blocks that give one name share one prior variance.
    inducing: Inducing | None = None
    share: float = 1.0  # of a typical force that they are expected to give, until the labels tell


class Part(ABC):
    """It is made from its ``arrays`` alone, which are all that a model file keeps of it."""

    name: ClassVar[str]
    """What model files and ``to_gpytorch`` call it."""
    columns_per_point: ClassVar[float] = 0.0
    """How it grows with the size of the model."""

    def __init__(self, descriptor: Descriptor, arrays: Mapping[str, np.ndarray]) -> None:
        self.descriptor = descriptor
        self.arrays = dict(arrays)
        self.n_elements = len(descriptor.elements)
        if {key: array.shape for key, array in arrays.items()} != self.shapes():
            raise ValueError(f"the arrays of {self.name} do not fit together")
        self.weights = np.zeros((0, 0))

    @classmethod
    def suits(cls, survey: Survey) -> bool:
        """Whether a model of these labels should have this part at all."""
        return True

    @classmethod
    def choose(cls, survey: Survey) -> Arrays:
        """The arrays that suit these labels."""
        return {}

    def price(self, survey: Survey, names: Sequence[str]) -> float | None:
        """The share of the error that it must remove to stay among the parts so named, if it may go."""
        return None

    def redrawn(self, survey: Survey) -> Arrays:
        """``choose``, with the benefit of what this part has learned in a draft."""
        return self.choose(survey)

    def shapes(self) -> Shapes:
        """The shapes that the arrays must have. This guards compiled loops, which check no index."""
        return {}

    @abstractmethod
    def blocks(self) -> list[Block]:
        """The columns, in order."""

    def set_weights(self, weights: np.ndarray) -> None:
        """Take weights for prediction, (n_sets, n_columns): the posterior mean, then deviations from it."""
        self.weights = weights

    def resized(self, factor: float, n_points: int) -> Self:
        """An untrained copy for at most ``n_points``, with length scales ``factor`` times as long."""
        return type(self)(self.descriptor, self.arrays)

    def columns_of(self, smaller: Self) -> np.ndarray:
        """(n_columns,): which of them a ``resized`` copy has. As a rule they are the first of each block."""
        pairs = zip(self.blocks(), smaller.blocks(), strict=True)
        return np.concatenate([np.arange(block.size) < other.size for block, other in pairs])

    @property
    def n_points(self) -> int:
        """The size that it has reached, as inducing points for each element, if it has any."""
        return 0

    def covers(self, atoms: Atoms) -> bool:
        """Whether a new label lies in the range that the part was made for."""
        return True

    def cover(self, atoms: Atoms) -> None:  # noqa: B027
        """Give way to any label outside that range, by new ``arrays``. The columns stay."""

    @classmethod
    def footprint(cls, n_elements: int, n_points: int, n_rows: int) -> tuple[float, float]:
        """About how many columns it will have, and how many more numbers it holds to make ``n_rows`` rows."""
        return cls.columns_per_point * n_points * n_elements, 0.0
