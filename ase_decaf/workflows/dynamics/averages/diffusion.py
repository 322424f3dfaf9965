"""How far the atoms move: mean-square displacements, and diffusion coefficients where a run can give them."""

import numpy as np
from ase import Atoms, units
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ase_decaf import tuning
from ase_decaf.structures.extent import Extent
from ase_decaf.structures.neighbours import find_neighbours
from ase_decaf.workflows.dynamics.averages.sample import FEWEST, Sample
from ase_decaf.workflows.dynamics.averages.series import Estimate, Window, in_blocks

_BOND = 2.1  # Å. Most covalent bonds are shorter, and contacts in metals and salts longer.
_LINEAR = 0.75, 1.15  # the slope of a curve over its mean slope, where it counts as straight
_CM2_PER_S = 1e-4  # in Å²/ps


class TooShort(Exception):
    """The run would have to last about so many ps."""

    def __init__(self, needed: float) -> None:
        super().__init__(needed)
        self.needed = needed


class Motion:
    """Along the directions in which the matter extends, so that a surface has two and a wire one."""

    def __init__(self, sample: Sample) -> None:
        self._atoms, self._free, self._spacing = sample.atoms, sample.free, sample.spacing
        self._elements = sample.elements
        axes = np.linalg.qr(Extent.of(sample.atoms).vectors.T)[0]
        self.dimensions = axes.shape[1]
        paths = sample.paths()
        self._paths = paths @ axes
        self._centres = _molecular_centres(sample, paths) @ axes
        means = np.array([part.mean(axis=0) for part in np.array_split(self._centres, 10)])
        self._has_left = np.linalg.norm(means - means[0], axis=2).max(axis=0) > tuning.SITE
        self._lags = np.unique(np.geomspace(1, len(paths) // 2, 30).astype(int))
        self._squares = np.array([_squares(self._centres, lag).mean(axis=0) for lag in self._lags])

    @property
    def is_liquid(self) -> bool:
        """Whether most atoms have left their sites."""
        return bool(2 * self._has_left.sum() > self._free.sum())

    @property
    def mixing_time(self) -> float:
        """The ps in which the atoms of a liquid change their neighbours."""
        return self._time_to_leave(self._free)

    def displacements(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Times in ps, up to a tenth of the run, and each element's mean-square displacements in Å²."""
        lags = np.unique(np.linspace(0, len(self._paths) // 10, 61).astype(int))
        squares = np.array([_squares(self._paths, lag).mean(axis=0) for lag in lags])
        return lags * self._spacing, {x: squares[:, self._of(x)].mean(axis=1) for x in self._elements}

    def has_moved(self, element: str) -> bool:
        """Whether any of its atoms has left its site."""
        return bool(self._has_left[self._of(element)].any())

    def coefficient(self, element: str, window: Window) -> Estimate:
        """In cm²/s. Raises ``TooShort`` if the run cannot tell.

        The slope is taken over a lag at which the atoms have left their cages and the curve is straight.
        That lag grows with the root of the run, so that its bias falls along with the error. Each origin in
        time gives a slope, and their series gives the error.
        """
        mine = self._of(element)
        window = window.at_least(leaving := self._time_to_leave(mine))
        if not window.is_long_enough:
            raise TooShort(window.needed)
        longest = (window.end - window.start) / tuning.FEWEST_SAMPLES
        paths = self._centres[:, mine]
        for time in np.geomspace(np.sqrt(leaving * longest), longest, 4):
            half = max(round(time / self._spacing / 2), 1)
            late = _squares(paths, 2 * half).mean(axis=1)
            gains = late - _squares(paths, half)[: len(late)].mean(axis=1)
            if _LINEAR[0] < 2 * gains.mean() / late.mean() < _LINEAR[1]:
                break
        else:
            raise TooShort(4 * window.end)
        slopes = gains / (2 * self.dimensions * half * self._spacing)
        value, error = window.at_least(time).mean(_CM2_PER_S * in_blocks(slopes, half // 2))
        if error > tuning.ROUGHEST_DIFFUSION * value:  # A few hops, whose count has no normal distribution.
            raise TooShort(2 * window.end * (error / value / tuning.ROUGHEST_DIFFUSION) ** 2)
        return value, error

    def _of(self, element: str) -> np.ndarray:
        return self._free & (self._atoms.symbols == element)

    def _time_to_leave(self, which: np.ndarray) -> float:
        """The ps in which these atoms move by ``SITE`` along each axis, going on from the curve's end."""
        curve, aim = self._squares[:, which].mean(axis=1), self.dimensions * tuning.SITE**2
        times = self._lags * self._spacing
        if curve.max() >= aim:
            return float(np.interp(aim, np.maximum.accumulate(curve), times))
        return float(times[-1] * aim / max(curve[-1], 1e-12))


def most_friction(atoms: Atoms, temperature: float) -> float:
    """In 1/fs: what still leaves diffusion alone. It goes with the thermal speed of the heaviest atom."""
    return float(np.sqrt(units.kB * temperature / atoms.get_masses().max()) * units.fs / tuning.FREE_FLIGHT)


def _squares(paths: np.ndarray, lag: int) -> np.ndarray:
    """(n_origins, n_atoms) Å²."""
    moves = paths[lag:] - paths[: len(paths) - lag]
    return np.einsum("tia,tia->ti", moves, moves)


def _molecular_centres(sample: Sample, paths: np.ndarray) -> np.ndarray:
    """For each atom, the path of the atoms that stay bonded to it. A molecule's tumbling is no diffusion."""
    atoms, n = sample.atoms, len(sample.atoms)
    first = Atoms(atoms.numbers, paths[0], cell=sample.cells.mean(axis=0), pbc=atoms.pbc)
    start, j, vectors = find_neighbours(first, _BOND)
    i, moves = np.repeat(np.arange(n), np.diff(start)), paths[:: -(-len(paths) // FEWEST)] - paths[0]
    lengths = np.linalg.norm(vectors + moves[:, j] - moves[:, i], axis=2)
    kept = lengths.max(axis=0) < 1.3 * lengths.mean(axis=0).clip(max=_BOND)
    groups = connected_components(coo_array((np.ones(kept.sum()), (i[kept], j[kept])), shape=(n, n)))[1]
    shares = atoms.get_masses() / np.bincount(groups, atoms.get_masses())[groups]
    centres = coo_array((shares, (groups, np.arange(n)))) @ paths.swapaxes(0, 1).reshape(n, -1)
    return centres[groups].reshape(n, -1, 3).swapaxes(0, 1)
