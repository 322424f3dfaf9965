"""Design rows of the bond term: how each of its weights moves the energy, stress and forces.

A column is a product of three factors, v₀ = 1 among them. Its derivative by one factor is an *entry*. The
column's change is the sum of its entries times the changes of their factors, and by Euler's theorem the
column itself is the sum of its entries times a third of their factors. So every row is such a sum.

The rows come in threes, the *targets*: one that ends with the energy, two of strains, and one for each atom.
Each bond is met from both ends. Each end adds what comes through its own density, and half of the rest.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ase_decaf.compiled.arrays import cleared, empty
from ase_decaf.compiled.caching import compiled
from ase_decaf.compiled.lanes import HALF, LANES, add_at, load, load_half, store, zeros_half
from ase_decaf.fingerprint.bonds import N_AXIAL, N_DEGREES, N_RADIAL, BondExpansion, Bonds, bonds_of
from ase_decaf.fingerprint.legs import Legs
from ase_decaf.model.derivatives import VOIGT
from ase_decaf.model.kernel.polynomial import WIDTH, Polynomial, components
from ase_decaf.model.surroundings import Surroundings

_FIRST_ATOM = 3  # among the targets


class Entries(NamedTuple):
    """The derivatives of the columns by the factors, in panels of ``LANES`` entries."""

    starts: np.ndarray  # (WIDTH + 2,) where the entries of each factor start
    columns: np.ndarray  # (n_entries,)
    counts: np.ndarray  # (n_entries,) the power of that factor in the column, or 0 for padding
    others: np.ndarray  # (n_entries, 2) the remaining factors
    axial: np.ndarray  # (2, (WIDTH + 1) · N_DEGREES, n_elements · N_RADIAL) see ``_along_legs``
    stretch: np.ndarray  # (WIDTH + 1,) the derivative of u by the logarithm of a bond's length


class _Targets(NamedTuple):
    """Those that each centre of a run moves, one centre after another."""

    start: np.ndarray  # (n_centres + 1,)
    slots: np.ndarray  # (n,) their places among the ``distinct`` ones
    distinct: np.ndarray
    of_centres: np.ndarray  # These three are places in the list: of each centre itself,
    of_legs: np.ndarray  # of each leg's neighbour,
    of_bonds: np.ndarray  # and of each bond's far end.
    first_bond: np.ndarray  # (n_centres + 1,)


def list_entries(expansion: BondExpansion, polynomial: Polynomial) -> Entries:
    """Prepare a polynomial for ``add_bond_rows``."""
    products, found = polynomial.products.astype(int), []
    for q in range(WIDTH + 1):
        columns = np.flatnonzero((products == q).any(axis=1))
        same = products[columns] == q
        others = products[columns][np.arange(3) != same.argmax(axis=1)[:, None]].reshape(-1, 2)
        found.append(np.pad(np.c_[columns, same.sum(axis=1), others], ((0, -len(columns) % LANES), (0, 0))))
    table = np.vstack(found).astype(np.uint64)
    axial = np.c_[np.zeros(N_AXIAL), polynomial.even[:N_AXIAL], polynomial.odd[:N_AXIAL]]
    powers = np.zeros((2, N_DEGREES, N_DEGREES))  # of the cosine, in √(2l + 1) P_l and in its derivative
    for ell, own in enumerate(np.diag(np.sqrt(2 * np.arange(N_DEGREES) + 1))):
        powers[0, ell, : ell + 1] = legendre.leg2poly(own)
    powers[1, :, :-1] = powers[0, :, 1:] * np.arange(1, N_DEGREES)
    axial = np.einsum("dlp,lkq->dqpk", powers, expansion.matrix @ axial.reshape(N_DEGREES, LANES, -1))
    return Entries(
        np.cumsum([0, *map(len, found)]),
        table[:, 0].copy(),
        table[:, 1].astype(float),
        table[:, 2:].copy(),
        axial.reshape(2, -1, axial.shape[3]),
        expansion.gains[1] * np.r_[0.0, polynomial.even[-1], np.zeros(WIDTH // 2)],
    )


def add_bond_rows(
    expansion: BondExpansion,
    polynomial: Polynomial,
    entries: Entries,
    surroundings: Surroundings,
    moments: np.ndarray,
    table: np.ndarray,
) -> None:
    """Add a structure's bonds to ``table``, (n_columns, n_rows). A table of one row gets the energy alone."""
    for run in surroundings.runs:
        bonds = bonds_of(expansion, surroundings.graph, moments, *run, True)
        v, slopes = components(polynomial, bonds.features, bonds.units.shape[1])
        factors, slopes = np.pad(v, ((1, 0), (0, 0)), constant_values=1.0), np.pad(slopes, ((1, 0), (0, 0)))
        bonds.weights[bonds.ends[:, 0] == bonds.ends[:, 1]] *= 2  # A bond to an image is listed with half.
        slopes[:, : len(bonds.pairs)] *= bonds.weights[:, 0]
        along = _along_legs(expansion, entries, surroundings.legs, run)
        targets = _targets(surroundings, bonds, run)
        _add_run(entries, surroundings.legs, run[0], bonds, targets, factors, slopes, along, table)


def _along_legs(expansion: BondExpansion, entries: Entries, legs: Legs, run: tuple[int, int]) -> np.ndarray:
    """How a neighbour's move changes u, as polynomials in its cosine with the bond.

    It is (2, WIDTH + 1, N_DEGREES, n_legs), for a move outward and then for one that changes the cosine.
    """
    own = slice(legs.starts[run[0], 0], legs.starts[run[1] - 1, -1])
    counts, n = np.diff(legs.starts[slice(*run)]), own.stop - own.start
    values, slopes = expansion.radial(legs, *run)[:, 0, :, :n]
    by_element = np.zeros((2, counts.shape[1], N_RADIAL, n))
    elements = np.tile(np.arange(counts.shape[1]), len(counts)).repeat(counts.ravel())
    by_element[0, elements, :, np.arange(n)] = slopes.T
    by_element[1, elements, :, np.arange(n)] = (values * legs.units[3, own]).T
    found = entries.axial @ by_element.reshape(2, entries.axial.shape[2], n)
    return found.reshape(2, WIDTH + 1, N_DEGREES, n)


def _targets(surroundings: Surroundings, bonds: Bonds, run: tuple[int, int]) -> _Targets:
    """All the images of an atom are one target, which makes a small cell cheap."""
    graph, centres, size = surroundings.graph, np.arange(*run), _FIRST_ATOM + len(surroundings.atoms)
    start, firsts = graph.start[run[0] : run[1] + 1], size * centres
    neighbours = graph.index[surroundings.legs.pairs[start[0] : start[-1]]]
    atoms = firsts + centres, firsts.repeat(np.diff(start)) + neighbours, bonds.ends @ (size, 1)
    wanted = [x + _FIRST_ATOM for x in atoms] + [firsts + target for target in range(_FIRST_ATOM)]
    keys = np.unique(np.concatenate(wanted))  # Each holds a centre and a target.
    distinct, slots = np.unique(keys % size, return_inverse=True)
    limits = np.arange(run[0], run[1] + 1)
    own, of_legs, of_bonds = (keys.searchsorted(x + _FIRST_ATOM) for x in atoms)
    first_bond = bonds.ends[:, 0].searchsorted(limits)
    return _Targets(keys.searchsorted(size * limits), slots, distinct, own, of_legs, of_bonds, first_bond)


@compiled
def _add_run(
    entries: Entries,
    legs: Legs,
    first: int,
    bonds: Bonds,
    targets: _Targets,
    factors: np.ndarray,
    slopes: np.ndarray,
    along: np.ndarray,
    table: np.ndarray,
) -> None:
    """One factor and one panel at a time, so that the rows to which all the centres add stay in the cache."""
    n_centres, most, derivatives = len(targets.of_centres), 0, table.shape[1] > 1
    for c in range(n_centres):
        most = max(most, targets.first_bond[c + 1] - targets.first_bond[c])
    by_bond, panel = factors.T.copy(), empty((most, LANES))
    for q in range(WIDTH + 1):
        if entries.starts[q] == entries.starts[q + 1]:
            continue
        moved = cleared((len(targets.slots), 3, -(-most // HALF) * HALF))
        own = factors[q], slopes[q], entries.stretch[q], along[:, q]
        for c in range(n_centres):
            _move(legs, first, c, bonds, targets, own, derivatives, moved)
        for left in range(entries.starts[q], entries.starts[q + 1], LANES):
            rows = cleared((len(targets.distinct) if derivatives else 1, 3, LANES))
            for c in range(n_centres):
                low = np.uint64(targets.first_bond[c])
                n = np.uint64(targets.first_bond[c + 1] - targets.first_bond[c])
                for lane in range(LANES):
                    one, other = entries.others[left + lane, 0], entries.others[left + lane, 1]
                    for b in range(n):
                        panel[b, lane] = by_bond[low + b, one] * by_bond[low + b, other]
                end = targets.start[c + 1] if derivatives else targets.start[c] + 1
                for t in range(np.uint64(targets.start[c]), np.uint64(end)):
                    slot = targets.slots[t]
                    x, y, z = load(rows, (slot, 0, 0)), load(rows, (slot, 1, 0)), load(rows, (slot, 2, 0))
                    for b in range(n):
                        entry = load(panel, (b, 0))
                        x += moved[t, 0, b] * entry
                        y += moved[t, 1, b] * entry
                        z += moved[t, 2, b] * entry
                    store(rows, (slot, 0, 0), x)
                    store(rows, (slot, 1, 0), y)
                    store(rows, (slot, 2, 0), z)
            for lane in range(LANES):
                column, count = entries.columns[left + lane], entries.counts[left + lane]
                table[column, 0] += count * rows[0, 2, lane]
                for slot in range(1, len(rows)):
                    top = 3 * targets.distinct[slot] - 2
                    for a in range(3):
                        table[column, np.uint64(top + a)] += count * rows[slot, a, lane]


@compiled
def _move(
    legs: Legs,
    first: int,
    c: int,
    bonds: Bonds,
    targets: _Targets,
    factor: tuple[np.ndarray, np.ndarray, float, np.ndarray],
    derivatives: bool,
    moved: np.ndarray,
) -> None:
    """For one factor and the c-th centre: what multiplies each bond's entries, (n_targets, 3, n_bonds)."""
    factors, slopes, stretch, along = factor
    low, n = targets.first_bond[c], targets.first_bond[c + 1] - targets.first_bond[c]
    top, own, base, units = targets.start[c], targets.of_centres[c], legs.starts[first, 0], legs.units
    for b in range(n):
        moved[top, 2, b] = bonds.weights[low + b, 0] * factors[low + b] / 6
    turned, change = empty((3, HALF)), empty((3, HALF))
    for left in range(0, n if derivatives else 0, HALF):
        scale, at = load_half(slopes, (low + left,)), low + left
        axis = (
            load_half(bonds.units, (0, at)),
            load_half(bonds.units, (1, at)),
            load_half(bonds.units, (2, at)),
        )
        for a in range(3):
            store(turned, (a, 0), zeros_half(turned))
        for j in range(np.uint64(legs.starts[first + c, 0]), np.uint64(legs.starts[first + c, -1])):
            cos = units[0, j] * axis[0] + units[1, j] * axis[1] + units[2, j] * axis[2]
            leg = j - np.uint64(base)
            outward = across = zeros_half(turned)
            for power in range(N_DEGREES - 1, -1, -1):
                outward, across = outward * cos + along[0, power, leg], across * cos + along[1, power, leg]
            outward, across = scale * (outward - cos * across), scale * across
            for a in range(3):
                own_axis = load_half(bonds.units, (a, at))
                step = units[a, j] * outward + own_axis * across
                store(change, (a, 0), legs.lengths[j] * step)
                add_at(moved, (targets.of_legs[leg], a, left), step)
                add_at(moved, (own, a, left), 0.0 - step)
                add_at(turned, (a, 0), legs.lengths[j] * across * (units[a, j] - cos * own_axis))
            for row, (a, other) in enumerate(VOIGT):
                add_at(
                    moved, (top + 1 + row // 3, row % 3, left), units[other, j] * load_half(change, (a, 0))
                )
        for lane in range(min(HALF, n - left)):
            b, column = at + lane, left + lane
            outward_too = (
                stretch * slopes[b] / 2 + bonds.weights[b, 1] * bonds.lengths[b] ** 2 * factors[b] / 6
            )
            for a in range(3):
                turned[a, lane] += outward_too * bonds.units[a, b]
                moved[targets.of_bonds[b], a, column] += turned[a, lane] / bonds.lengths[b]
                moved[own, a, column] -= turned[a, lane] / bonds.lengths[b]
            for row, (a, other) in enumerate(VOIGT):
                moved[top + 1 + row // 3, row % 3, column] += turned[a, lane] * bonds.units[other, b]
