"""The options of a fingerprint, and the pipeline from a structure to its rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols
from numpy.typing import ArrayLike

from ase_decaf.fingerprint import profiles, species
from ase_decaf.fingerprint.density import Density
from ase_decaf.fingerprint.incidence import incidence, laplacian_spectrum
from ase_decaf.fingerprint.minisum.solver import KERNELS, compile_kernel
from ase_decaf.fingerprint.quadrature import LEBEDEV_DEGREES, MAX_SHELLS, Grid
from ase_decaf.fingerprint.rows import Rows
from ase_decaf.structures.neighbours import Neighbours, find_neighbours, neighbours_of_points

OUTER_FRACTION = 0.6
"""R* / Rc, unless ``outer_radius`` is given."""


@dataclass(frozen=True, kw_only=True)
class Fingerprint:
    """The density of an atom's neighbours, sampled on a quadrature grid in canonical frames.

    Each neighbour at distance r adds Wc(r) · amplitude / σ(r) · exp(−d² / 2σ(r)²) at a distance d from it.

    Args:
        cutoff: Rc in Å. The cost grows with its cube in condensed matter.
        frames: ``"smooth"`` gives several weighted frames that never jump. ``"minisum"`` gives the
            paper's single frame, or one for each tied optimum.
        kernel: For minisum frames: ``"square-angle"``, ``"exp-cosine"``, or your own smooth function
            κ of the cosine w · e.
        shells: The number of Lebedev nodes on each Laguerre shell, from the inside out.
        outer_radius: R* in Å, the radius of the last shell. ``None`` makes it 0.6 cutoffs.
        scaling: Wc: ``"tent"``, ``"bell"`` or ``"constant"``, or with parameters, as ``("bell", 6, 4)``.
        weight: The weight of the distance integral: the same, or ``"laplacian"``.
        width: σ in Å: a number, a pair (σ₀, slope) for σ₀ + slope · r, ``"paper"`` for the paper's
            values by element, or a dict by element that amends those.
        amplitude: A number, ``"paper"``, or a dict by element that amends the paper's values.
        shared: One density for all elements, which only width and amplitude then tell apart.
        elements: The elements that get a density, so that different structures have the same
            columns. ``None`` takes those of each structure.
    """

    cutoff: float = 5.0
    frames: str = "smooth"
    kernel: str | Callable[[float], float] = "square-angle"
    shells: Sequence[int] = (14, 26, 26)
    outer_radius: float | None = None
    scaling: str | profiles.Profile = ("tent", 3.0)
    weight: str | profiles.Profile = ("bell", 6.0, 4.0)
    width: float | str | tuple[Any, ...] | Mapping[str, Any] = (0.5, 0.2)
    amplitude: float | str | tuple[Any, ...] | Mapping[str, float] = 1.0
    shared: bool = False
    elements: Sequence[str | int] | None = None

    def __post_init__(self) -> None:
        if self.frames not in ("smooth", "minisum"):
            raise ValueError(f"frames must be 'smooth' or 'minisum', not {self.frames!r}")
        if not callable(self.kernel) and self.kernel not in KERNELS:
            raise ValueError(f"kernel must be one of {KERNELS} or a function, not {self.kernel!r}")
        if self.frames == "smooth" and self.kernel != KERNELS[0]:
            raise ValueError("smooth frames have no kernel to choose: add frames='minisum'")
        if not isinstance(self.shared, bool | np.bool_):
            raise ValueError(f"shared must be True or False, not {self.shared!r}")
        radius = self.outer_radius
        checked = {
            "cutoff": species.positive("cutoff", self.cutoff),
            "shells": _checked_shells(self.shells),
            "outer_radius": None if radius is None else species.positive("outer_radius", radius),
            "scaling": profiles.checked_profile("scaling", self.scaling, ("tent", "bell", "constant")),
            "weight": profiles.checked_profile(
                "weight", self.weight, ("tent", "bell", "laplacian", "constant")
            ),
            "width": species.checked_width(self.width),
            "amplitude": species.checked_amplitude(self.amplitude),
            "shared": bool(self.shared),
            "elements": _checked_elements(self.elements),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        _ = self._kernel  # A faulty kernel of the user's own fails here, not in the middle of a run.
        density = density_of(self)
        if not density.weight_at(np.array(density.outer_radius)) > 0:
            raise ValueError(
                f"the weight is zero at an outer_radius of {density.outer_radius:g} Å: "
                f"keep it inside the cutoff of {self.cutoff:g} Å"
            )

    @classmethod
    def paper(cls, **changes: Any) -> "Fingerprint":
        """The settings of Tang, Zhang and Karniadakis (2018), but for the options in ``changes``."""
        published: dict[str, Any] = {
            "cutoff": 6.0,
            "frames": "minisum",
            "kernel": "square-angle",
            "shells": (14, 26, 38),
            "outer_radius": round(0.6 * species.positive("cutoff", changes.get("cutoff", 6.0)), 12),
            "scaling": ("tent", 3),
            "weight": ("bell", 6, 4),
            "width": "paper",
            "amplitude": "paper",
            "shared": True,
        }
        return cls(**published | changes)

    def compute(self, atoms: Atoms, points: ArrayLike | None = None) -> Rows:
        """Fingerprints of every atom, or else of ``points``, (3,) or (n, 3) Å.

        An atom is no part of its own density; a point sees every atom. Columns run over the elements by
        atomic number (unless ``shared``), then over the nodes of ``grid``.
        """
        neighbours = self._neighbours(atoms, points)
        numbers = atoms.numbers[neighbours.index]
        elements = self._element_numbers(atoms)
        if self.frames == "minisum":
            from ase_decaf.fingerprint.minisum.sampling import minisum_fingerprints

            return Rows(*minisum_fingerprints(self._density, self._kernel, neighbours, numbers, elements))
        from ase_decaf.fingerprint.smooth.moments import smooth_fingerprints

        centres = atoms.numbers if points is None else np.zeros(len(neighbours.start) - 1, dtype=int)
        return Rows(*smooth_fingerprints(self._density, neighbours, numbers, centres, elements))

    def incidence(self, atoms: Atoms, center: int | ArrayLike) -> np.ndarray:
        """Each neighbour's share of the density at each node, (n_neighbours, n_nodes).

        ``center`` is an atom's index or a point in Å. The grid keeps the axes of the structure, and is not
        turned into a canonical frame. Rows are in the order of the atoms.
        """
        if isinstance(center, int | np.integer):
            neighbours = self._neighbours(atoms, None)
            if not -len(atoms) <= center < len(atoms):
                raise ValueError(f"there is no atom {center} among {len(atoms)}")
            i = int(center) % len(atoms)
        elif np.shape(center) == (3,):
            neighbours, i = self._neighbours(atoms, center), 0
        else:
            raise ValueError(f"center must be an atom's index or one point, not {center!r}")
        pairs = np.arange(neighbours.start[i], neighbours.start[i + 1])
        pairs = pairs[np.argsort(neighbours.index[pairs], kind="stable")]
        return incidence(self._density, neighbours.vectors[pairs], atoms.numbers[neighbours.index[pairs]])

    def spectrum(self, atoms: Atoms, center: int | ArrayLike) -> np.ndarray:
        """The lowest eigenvalues, (n_neighbours,), of the normalised Laplacian of ``incidence``.

        The first is 0. They are nearly invariant under rotation, although the grid does not turn.
        """
        return laplacian_spectrum(self.incidence(atoms, center))

    @property
    def grid(self) -> Grid:
        """The quadrature rule: ``grid.nodes``, (n_nodes, 3) Å, and ``grid.weights``, (n_nodes,)."""
        return self._density.grid

    def _neighbours(self, atoms: Atoms, points: ArrayLike | None) -> Neighbours:
        if not isinstance(atoms, Atoms):
            raise ValueError(f"expected one Atoms object, got {type(atoms).__name__}")
        if points is None:
            return find_neighbours(atoms, self.cutoff)
        array = np.atleast_2d(np.asarray(points, dtype=float))
        if array.shape[1:] != (3,) or len(array) == 0:
            raise ValueError(f"points must have shape (3,) or (n, 3), not {np.shape(points)}")
        if not np.isfinite(array).all():
            raise ValueError("points are NaN or infinite")
        return neighbours_of_points(atoms, array, self.cutoff)

    def _element_numbers(self, atoms: Atoms) -> np.ndarray:
        """The sorted atomic numbers that get a density."""
        if self.elements is None:
            return np.unique(atoms.numbers)
        listed = [atomic_numbers[str(symbol)] for symbol in self.elements]
        for number in set(atoms.numbers.tolist()).difference(listed):
            raise ValueError(f"{chemical_symbols[number]} is not among the elements {self.elements}")
        return np.array(listed)

    @cached_property
    def _density(self) -> Density:
        return density_of(self)

    @cached_property
    def _kernel(self) -> tuple[int, np.ndarray]:
        return compile_kernel(self.kernel)


def density_of(fingerprint: Fingerprint) -> Density:
    """The density that a fingerprint samples."""
    options = {field.name: getattr(fingerprint, field.name) for field in fields(Density)}
    options["outer_radius"] = fingerprint.outer_radius or OUTER_FRACTION * fingerprint.cutoff
    return Density(**options)


def to_options(fingerprint: Fingerprint) -> dict[str, Any]:
    """Every option as a JSON value, so that a saved model does not depend on the defaults."""
    if callable(fingerprint.kernel):
        raise ValueError(
            "a fingerprint with your own minisum kernel cannot be saved, because a model file "
            f"holds no code: use one of {KERNELS}, or keep the labels and fit again"
        )
    options = {field.name: _as_lists(getattr(fingerprint, field.name)) for field in fields(fingerprint)}
    return options | {"outer_radius": density_of(fingerprint).outer_radius}


def from_options(options: Mapping[str, Any]) -> Fingerprint:
    """Undo ``to_options``."""
    if unknown := set(options) - {field.name for field in fields(Fingerprint)}:
        raise ValueError(f"unknown fingerprint options: {', '.join(sorted(unknown))}")
    return Fingerprint(**options)


def _as_lists(value: Any) -> Any:
    return [_as_lists(part) for part in value] if isinstance(value, tuple) else value


def _checked_shells(shells: Any) -> tuple[int, ...]:
    if np.ndim(shells) != 1 or not 1 <= len(shells) <= MAX_SHELLS:
        raise ValueError(f"shells must list the nodes on each of 1 to {MAX_SHELLS} shells, not {shells!r}")
    for count in shells:
        if count not in LEBEDEV_DEGREES:
            raise ValueError(
                f"no Lebedev rule with positive weights has {count!r} nodes: "
                f"choose shells from {', '.join(map(str, LEBEDEV_DEGREES))}"
            )
    return tuple(int(count) for count in shells)


def _checked_elements(elements: Any) -> tuple[str, ...] | None:
    if elements is None:
        return None
    if isinstance(elements, str) or not np.iterable(elements) or not (listed := list(elements)):
        raise ValueError(f"elements must be a list such as ['H', 'O'], not {elements!r}")
    return tuple(sorted({species.symbol_of(element) for element in listed}, key=atomic_numbers.__getitem__))
