"""A head: one family of outputs that are linear in one vector of weights."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from typing import TYPE_CHECKING, ClassVar, Generic, Self, TypeVar

import numpy as np

from ase_decaf.model.formats.archive import under
from ase_decaf.model.part import Arrays, Part, Survey
from ase_decaf.model.surroundings import Descriptor, Surroundings
from ase_decaf.structures.labels import Label
from ase_decaf.structures.results import Property, Results

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry

Kind = TypeVar("Kind", bound=Part)


class Head(ABC, Generic[Kind]):
    """Its columns are those of its ``parts``, side by side.

    ``weights`` is (n_sets, n_columns): the posterior mean, then deviations drawn from the posterior.
    ``scales`` names the prior variances, and ``groups``, (n_columns,), tells which one each column has.
    """

    name: ClassVar[str]
    properties: ClassVar[tuple[Property, ...]]

    def __init__(self, descriptor: Descriptor, parts: Sequence[Kind]) -> None:
        self.descriptor = descriptor
        self.parts = list(parts)
        self.n_points = max(part.n_points for part in parts)
        self.blocks = [block for part in parts for block in part.blocks()]
        self.scales = list(dict.fromkeys(block.scale for block in self.blocks))
        self.groups = np.repeat(
            [self.scales.index(x.scale) for x in self.blocks], [x.size for x in self.blocks]
        )
        self.n_columns = len(self.groups)
        self.weights = np.zeros((0, self.n_columns))
        self._ends = np.cumsum([sum(block.size for block in part.blocks()) for part in parts])[:-1]

    @classmethod
    @abstractmethod
    def kinds(cls) -> Sequence[type[Kind]]:
        """The parts that a new head may have."""

    @abstractmethod
    def rows(self, surroundings: Surroundings, names: Sequence[Property]) -> dict[Property, np.ndarray]:
        """Design rows, (n_values, n_columns), of each named property."""

    @abstractmethod
    def predict(self, surroundings: Surroundings, uncertainty: bool) -> Results:
        """The head's properties. With ``uncertainty``, a head that gives forces adds their ``deviations``."""

    @abstractmethod
    def plain_rows(self, geometry: "Geometry", name: Property) -> "Tensor":
        """The definition of a property, in torch and ASE's units: (n_values, n_columns + 1).

        The last column is the fixed part, which no weight multiplies.
        """

    def targets(self, surroundings: Surroundings, name: Property, value: np.ndarray) -> np.ndarray:
        """What the ``rows`` of a property should give, (n_values,), for a label's ``value``."""
        return value.ravel()

    def centre(self, labels: Sequence[Label]) -> None:
        """Prepare to learn these labels. Only the surface has anything to do."""

    @property
    def at_full_weight(self) -> "Head":
        """The head for the difference from the whole baseline. It needs none of that one's values."""
        return self

    @classmethod
    def labels_among(cls, labels: Sequence[Label]) -> list[Label]:
        """Those that have one of its properties."""
        return [label for label in labels if label.values.keys() & cls.properties]

    @classmethod
    def kinds_for(cls, survey: Survey) -> list[type[Kind]]:
        """The parts that suit these labels."""
        return [kind for kind in cls.kinds() if kind.suits(survey)]

    @classmethod
    def choose(cls, survey: Survey) -> Self:
        """An untrained head that suits the labels."""
        return cls(
            survey.descriptor,
            [kind(survey.descriptor, kind.choose(survey)) for kind in cls.kinds_for(survey)],
        )

    def resized(self, factor: float, n_points: int) -> Self:
        """An untrained head with longer length scales and at most ``n_points`` inducing points an element."""
        return type(self)(self.descriptor, [part.resized(factor, n_points) for part in self.parts])

    def split(self, columns: np.ndarray) -> list[tuple[Kind, np.ndarray]]:
        """Each part, with a view of its share of the last axis."""
        return list(zip(self.parts, np.split(columns, self._ends, axis=-1), strict=True))

    def with_weights(self, weights: np.ndarray) -> Self:
        """A copy that has these. The parts share their arrays with this head's, which stays as it is."""
        head = copy(self)
        head.parts = [copy(part) for part in self.parts]
        head.set_weights(weights)
        return head

    def set_weights(self, weights: np.ndarray) -> None:
        """Take weights for prediction, before any potential has this head."""
        self.weights = weights
        for part, own in self.split(weights):
            part.set_weights(own)

    def state(self) -> Arrays:
        """The weights, and each part's arrays under its name."""
        arrays = {f"{part.name}.{key}": value for part in self.parts for key, value in part.arrays.items()}
        return arrays | {"weights": self.weights}

    @classmethod
    def restore(cls, descriptor: Descriptor, names: Sequence[str], arrays: Mapping[str, np.ndarray]) -> Self:
        """Undo ``state``, for a head with the parts of these names."""
        kinds = {kind.name: kind for kind in cls.kinds()}
        head = cls(descriptor, [kinds[name](descriptor, under(f"{name}.", arrays)) for name in names])
        head.take_trained(arrays)
        return head

    def take_trained(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Take up the arrays of ``state`` that belong to no part."""
        if arrays["weights"].shape[1:] != (self.n_columns,) or not len(arrays["weights"]):
            raise ValueError("its weights and its columns do not fit together")
        self.set_weights(arrays["weights"])
