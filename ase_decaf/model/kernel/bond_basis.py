"""The choice of the bond term's basis: its radii and channels, its components, and their products."""

from collections.abc import Callable, Iterator

import numpy as np
from ase import Atoms
from scipy.linalg import block_diag

from ase_decaf import tuning
from ase_decaf.compiled.lanes import LANES
from ase_decaf.compiled.products import PANEL
from ase_decaf.fingerprint import bonds
from ase_decaf.fingerprint.bonds import N_AXIAL, N_DEGREES, N_HARMONICS, N_RADIAL, BondExpansion, Bonds
from ase_decaf.fingerprint.legs import sum_moments
from ase_decaf.fingerprint.smooth.harmonics import normalisation
from ase_decaf.model.kernel.polynomial import leading_products
from ase_decaf.model.part import Arrays, Survey
from ase_decaf.model.samples import rattled, spaced
from ase_decaf.model.surroundings import Descriptor, Surroundings
from ase_decaf.structures.bonding import NON_METALS

_SLIGHTEST = 1e-4  # Of the largest variance. A slighter component is magnified no further.


def choose_polynomial(
    survey: Survey,
    expansion: BondExpansion,
    count: int,
    rng: np.random.Generator,
    slopes: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Arrays:
    """The arrays of ``count`` products. ``slopes`` gives a draft's derivatives by rows of features."""
    from ase_decaf.model.kernel.inducing import by_weight, candidates, emphasis

    def draw(atoms: Atoms, quota: int) -> np.ndarray:
        found = _bonds(expansion, Surroundings(survey.descriptor, atoms))
        return by_weight(((each.features, each.weights[:, 0]) for each in found), quota, rng)

    pool = candidates(draw, survey.structures, count, rng)
    if not len(pool):  # No two atoms are in reach of each other.
        pool = np.zeros((1, pool.shape[1]))
    arrays = _components(pool, [])
    arrays["novelty"] = _novelty(
        arrays["spreads"], (block_diag(arrays["even"], arrays["odd"]) ** 2).sum(axis=0)
    )
    if slopes:  # A direction that the energy ignores so far still makes a bond novel.
        arrays |= {"plain_even": arrays["even"], "plain_odd": arrays["odd"]}
        arrays |= _components(
            pool, [emphasis(pool, slopes(pool), len(arrays["even"]), tuning.EMPHASIS["bond"])]
        )
    return arrays | {"products": leading_products(arrays["spreads"], count)}


def _components(pool: np.ndarray, emphases: list[np.ndarray]) -> Arrays:
    """The principal components of some bonds' features, with the slight ones magnified."""
    from ase_decaf.model.kernel.inducing import principal_axes

    n_even = pool.shape[1] // 2 + 1
    means, even, odd = (x[0] for x in principal_axes([pool], n_even, (PANEL, PANEL), emphases)[:3])
    spreads = (((pool - means) @ block_diag(even, odd)) ** 2).mean(axis=0) + 1e-12
    gains = (spreads / spreads.max() + _SLIGHTEST) ** (-tuning.BOND_WHITENING / 2)
    gains *= np.sqrt(spreads.sum() / (spreads @ gains**2))
    return {
        "means": means,
        "even": even * gains[:PANEL],
        "odd": odd * gains[PANEL:],
        "spreads": spreads * gains**2,
    }


def expansion_of(descriptor: Descriptor, *arrays: np.ndarray) -> BondExpansion:
    """From the arrays that a model file keeps of it."""
    radii, reaches, mixing, offsets, gains = (np.ascontiguousarray(array, dtype=float) for array in arrays)
    return BondExpansion(
        descriptor.expansion.cutoff, radii, reaches, mixing, offsets, gains, normalisation(N_DEGREES - 1)
    )


def moments_of(expansion: BondExpansion, surroundings: Surroundings) -> np.ndarray:
    """Of every atom's density, (n_atoms, N_HARMONICS, LANES)."""
    legs, first_channel, matrix = surroundings.legs, expansion.first_channel, expansion.matrix
    moments = np.zeros((len(surroundings.atoms), N_HARMONICS, LANES))

    def fill(run: tuple[int, int]) -> None:
        own = sum_moments(legs, *run, expansion.radial(legs, *run), first_channel, expansion.norms)
        moments[slice(*run)] = bonds.mixed(own[None], 0, len(own), matrix)[0]

    surroundings.for_runs(fill)
    surroundings.share(moments)
    return moments


def _bonds(expansion: BondExpansion, surroundings: Surroundings) -> Iterator[Bonds]:
    moments = moments_of(expansion, surroundings)
    return (bonds.bonds_of(expansion, surroundings.graph, moments, *run, False) for run in surroundings.runs)


def adapted_expansion(survey: Survey, rng: np.random.Generator) -> BondExpansion:
    """The expansion that suits these labels. Rattled copies give a perfect crystal some spread."""
    n, structures = len(survey.descriptor.elements), survey.structures
    formulas = list({atoms.get_chemical_formula(): atoms for atoms in structures}.values())
    sample = spaced(structures, tuning.MEANS_SAMPLE) + spaced(formulas, tuning.MEANS_SAMPLE)
    scenes = [Surroundings(survey.descriptor, atoms) for atoms in sample + rattled(structures, 2, rng)]
    radii, offsets = _radii(scenes), np.zeros((n, N_AXIAL))
    cutoff = survey.descriptor.expansion.cutoff
    least = tuning.LEAST_BOND_REACH["crowded" if survey.packing.crowded.any() else "open"] * cutoff
    reaches = np.clip(radii[:, None] + radii + tuning.BOND_REACH, least, cutoff)

    def expansion(mixing: np.ndarray, gains: tuple[float, float] = (0.0, 0.0)) -> BondExpansion:
        return expansion_of(survey.descriptor, radii, reaches, mixing, offsets, np.array(gains))

    # Every element adds to channels that all share, to others by its likely charge, and weakly to its own.
    charges = np.where(np.isin(survey.descriptor.elements, NON_METALS), -1.0, 1.0)
    charges = tuning.CHARGE_CHANNEL * (charges - (charges.max() + charges.min()) / 2)
    raw = np.kron(np.column_stack([np.ones(n), charges, tuning.OWN_CHANNEL * np.eye(n)]), np.eye(N_RADIAL))
    raw = np.pad(raw, ((0, 0), (0, -raw.shape[1] % LANES))).reshape(n, N_RADIAL, -1)
    species = np.concatenate([surroundings.graph.species for surroundings in scenes])
    shares = [expansion(raw[:, :, c : c + LANES]) for c in range(0, raw.shape[2], LANES)]
    moments = np.concatenate(
        [np.vstack([moments_of(x, surroundings) for surroundings in scenes]) for x in shares], axis=2
    )
    for e in np.unique(species):  # A rare element counts for more than its share, since it is the adsorbate.
        moments[species == e, 0] -= moments[species == e, 0].mean(axis=0)
        moments[species == e] *= (species == e).sum() ** -0.25
    rows = moments.reshape(-1, raw.shape[2])
    mixing = raw @ np.linalg.eigh(rows.T @ rows)[1][:, : -LANES - 1 : -1]

    ends, elements = [], []
    for surroundings in scenes:
        for found in _bonds(expansion(mixing), surroundings):
            even, odd = (found.features[:, first : first + N_AXIAL] for first in (0, N_AXIAL + n + 1))
            ends += [(even + odd) / 2, (even - odd) / 2]
            elements += list(surroundings.graph.species[found.ends].T)
    axial, owners = np.vstack(ends), np.concatenate(elements)
    for e in np.unique(owners):
        offsets[e] = axial[owners == e].mean(axis=0)
    spread = np.sqrt(((axial - offsets[owners]) ** 2).sum() / max(len(axial), 1))
    return expansion(mixing, (tuning.ELEMENT_GAIN * spread, tuning.STRETCH_GAIN * spread))


def _radii(scenes: list[Surroundings]) -> np.ndarray:
    """Covalent radii, moved to where each element's closest contact usually lies. So argon has bonds too."""
    radii, gaps, species = scenes[0].expansion.radii, [], []
    for graph in (surroundings.graph for surroundings in scenes):
        centres = np.repeat(graph.species, np.diff(graph.start))
        gap = np.linalg.norm(graph.vectors, axis=1) - radii[centres] - radii[graph.species[graph.index]]
        accompanied = np.diff(graph.start) > 0
        gaps.append(np.minimum.reduceat(gap, graph.start[:-1][accompanied]))
        species.append(graph.species[accompanied])
    gap, owners, moved = np.concatenate(gaps), np.concatenate(species), radii.copy()
    for e in np.unique(owners):
        moved[e] = max(radii[e] + np.median(gap[owners == e]) / 2, radii[e] / 2)
    return moved


def _novelty(spreads: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Distance counts in the directions in which bonds hardly vary. ``squares`` are those of the axes."""
    variances = spreads / squares
    familiar = variances / (variances + tuning.BOND_FAMILIAR * variances.sum())
    return np.r_[1.0, familiar / squares] * spreads.sum() / variances.sum()
