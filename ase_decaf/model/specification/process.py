"""The default model as one exact Gaussian process. Importing this module imports torch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ase_decaf.fingerprint.smooth.differentiable import Geometry
from ase_decaf.model.heads.head import Head
from ase_decaf.model.inference.evidence import Variances
from ase_decaf.model.specification.kernels import BlockKernel, SumOfTerms
from ase_decaf.model.specification.observations import Observations, observe
from ase_decaf.structures.extent import UNBONDED, Extent
from ase_decaf.structures.label_set import LabelSet
from ase_decaf.structures.labels import Label
from ase_decaf.structures.results import PROPERTIES, Property
from ase_decaf.support.tensors import exact_solves, gpytorch, positive, torch

_FIXED, _NOISE = -2, -1  # The last two columns of an input.


class Trained(NamedTuple):
    """A head, with what its weights were found from."""

    head: Head
    variances: Variances
    labels: Sequence[Label]


class Process(gpytorch.models.ExactGP):
    """A process over labelled numbers: energies, and the components of forces, stresses and dipoles.

    Each number is linear in the weights, so its input is its design row, followed by its fixed part and the
    index of its noise. ``inputs`` makes them. The heads are independent, and have their columns side by side.

    >>> gp = model.to_gpytorch()
    >>> forces = gp(gp.inputs(atoms, "forces"))  # a MultivariateNormal over 3 n_atoms components
    """

    def __init__(self, trained: Sequence[Trained]) -> None:
        heads = [_copy(entry.head) for entry in trained]
        firsts = np.cumsum([0] + [head.n_columns for head in heads]).tolist()
        blocks: dict[str, list[BlockKernel]] = {}
        scales: dict[str, float] = {}
        noises: dict[str, float] = {}
        seen, inputs = [], []
        for head, first, (_, variances, labels) in zip(heads, firsts, trained, strict=False):
            starts = first + np.cumsum([0] + [block.size for block in head.blocks])
            for block, start in zip(head.blocks, starts, strict=False):
                blocks.setdefault(_named(head, block.scale), []).append(BlockKernel(block, start))
            scales |= {_named(head, name): variances.scales[i] for i, name in enumerate(head.scales)}
            for name, observations in observe(head, labels).items():
                rows = np.zeros((len(observations.table), firsts[-1] + 2))
                rows[:, first : first + head.n_columns] = observations.table[:, :-1]
                rows[:, _NOISE] = len(noises)
                noises[_named(head, name)] = variances.noises[name]
                inputs.append(rows)
                seen.append(observations)

        likelihood = gpytorch.likelihoods.HadamardGaussianLikelihood(
            len(noises), noise_constraint=positive(), task_feature_index=_NOISE
        ).double()
        likelihood.noise = torch.tensor(np.array(list(noises.values())))
        targets = np.concatenate([observations.table[:, -1] for observations in seen])
        super().__init__(torch.from_numpy(np.vstack(inputs)), torch.from_numpy(targets), likelihood)
        self.covar_module = SumOfTerms(blocks, scales)
        self.register_buffer("weights", torch.tensor(np.r_[*(head.weights[0] for head in heads), 1.0, 0.0]))
        self.register_added_loss_term("vanished_rows")
        self.update_added_loss_term("vanished_rows", _PureNoise(likelihood, seen))
        self._heads = list(zip(heads, firsts, strict=False))
        self._noise_names = list(noises)
        self._scope = LabelSet(label for entry in trained for label in entry.labels).scope
        self.eval()

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        """The prior."""
        return gpytorch.distributions.MultivariateNormal(x[..., _FIXED], self.covar_module(x))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with exact_solves():
            posterior = super().__call__(*args, **kwargs)
            if self.training:
                return posterior
            return type(posterior)(posterior.mean, posterior.lazy_covariance_matrix.evaluate_kernel())

    def inputs(self, atoms: Atoms, name: Property, positions: torch.Tensor | None = None) -> torch.Tensor:
        """The inputs for one property of a structure: a row for each of its components, in ASE's order.

        ``positions``, (n_atoms, 3) Å, takes the place of the structure's, and may require gradients.
        """
        head, first = self._head_for(atoms, name)
        atoms = self._scope.with_known_charge(atoms)
        if positions is not None:
            if tuple(positions.shape) != (len(atoms), 3):
                raise ValueError(f"positions must have shape ({len(atoms)}, 3), not {tuple(positions.shape)}")
            atoms = atoms.copy()
            atoms.positions = positions.tolist()
        descriptor = head.descriptor
        geometry = Geometry(descriptor.expansion, descriptor.layout, atoms, descriptor.graph(atoms))
        if positions is not None:
            geometry = geometry.moved(positions - geometry.positions)
        rows = head.plain_rows(geometry, name)
        noise = _named(head, name)
        index = rows.new_full(
            (len(rows), 1), self._noise_names.index(noise) if noise in self._noise_names else -1
        )
        columns = torch.nn.functional.pad(
            rows[:, :-1], (first, len(self.weights) - 2 - first - head.n_columns)
        )
        return torch.cat([columns, rows[:, -1:], index], dim=1)

    def describe(self) -> dict[str, dict[str, float]]:
        """The terms' ``lengthscales``, and as variances their ``scales`` and the labels' ``noises``."""
        terms: Any = self.covar_module.terms
        lengths = {
            name: kernel.lengthscale.item()
            for name, term in terms.items()
            for kernel in term.sub_kernels()
            if kernel.has_lengthscale
        }
        return {
            "scales": {name: term.outputscale.item() for name, term in terms.items()},
            "lengthscales": lengths,
            "noises": dict(zip(self._noise_names, self.likelihood.noise.tolist(), strict=True)),
        }

    def _head_for(self, atoms: Atoms, name: Property) -> tuple[Head, int]:
        if name not in PROPERTIES:
            raise ValueError(f"the property must be one of {', '.join(PROPERTIES)}, not {name!r}")
        able = [(head, first) for head, first in self._heads if name in head.properties]
        if not able:
            raise ValueError(f"this model has not learned the {name}")
        if name == "dipole" and Extent.of(atoms, UNBONDED).is_bulk:
            raise ValueError("a periodic structure has no dipole")
        if name == "stress" and not (atoms.pbc.any() and atoms.cell.rank == 3):
            raise ValueError("stress needs a periodic structure with three cell vectors")
        head, first = able[-1]  # Direct forces take the place of the surface's.
        for number in set(atoms.numbers.tolist()).difference(head.descriptor.elements):
            raise ValueError(
                f"the model has not learned the {name} with the element {chemical_symbols[number]}"
            )
        return head, first


class _PureNoise(gpytorch.mlls.AddedLossTerm):
    """The log likelihood of the rows that vanished from the ``Observations``."""

    def __init__(self, likelihood: Any, seen: Sequence[Observations]) -> None:
        self._likelihood = likelihood
        self._counts, self._squares = torch.tensor(
            np.array([(x.n_vanished, x.vanished_squares) for x in seen])
        ).T

    def loss(self, *params: Any) -> torch.Tensor:
        noises = self._likelihood.noise
        return -0.5 * (self._squares / noises + self._counts * (2 * torch.pi * noises).log()).sum()


def _copy(head: Head) -> Head:
    """A head that shares no kernel and no weights with the model, which may go on learning."""
    return type(head).restore(head.descriptor, [part.name for part in head.parts], head.state())


def _named(head: Head, name: str) -> str:
    """Direct forces have a pair term and a noise of their own, beside those of the surface."""
    return f"direct_{name}" if head.name == "direct" else name
