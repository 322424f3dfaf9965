"""From labels to a head and its hyperparameters.

The length scale is searched on a smaller basis and a share of the labels. The variances found there are
then refined on the full basis.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ase_decaf.model.evidence import Sums, Variances, balance
from ase_decaf.model.head import Head
from ase_decaf.model.inducing import choose_basis, choose_triplets, rattled, spaced
from ase_decaf.model.labels import Label
from ase_decaf.model.pairs import wall_radii
from ase_decaf.model.posterior import Design, count_rows
from ase_decaf.model.scene import Descriptor, Scene
from ase_decaf.model.surface import Surface
from ase_decaf.model.triplets import triplet_ranges

_LENGTH = 2.0  # times the RMS distance between features: where the search starts
_SEARCH_COLUMNS = {False: 1300, True: 800}  # for a fit, and for a rebuild on the fly
_TYPICAL = {"forces": 1.0, "dipole": 0.1}  # eV/Å and e·Å, in a rattled structure


def untrained(
    kind: type[Head], descriptor: Descriptor, labels: Sequence[Label], n_points: int, shortest: np.ndarray
) -> Head:
    """A head with its basis chosen, at the length scale where the search starts."""
    structures, density = [label.atoms for label in labels], descriptor.density
    terms = {"walls": wall_radii(shortest, density.radii)}
    if kind is Surface:
        terms["ranges"] = triplet_ranges(shortest, density.radii, density.cutoff)
        terms["triplets"] = choose_triplets(descriptor, structures, terms["ranges"], n_points // 2)
    return kind(descriptor, choose_basis(descriptor, structures, n_points, _LENGTH), terms)


def train(
    head: Head, labels: Sequence[Label], growing: bool, tick: Callable[[float], None]
) -> tuple[Design, Variances, dict[str, Sums] | None]:
    """The design of the best head, its variances, and the labels' sums if they were needed for that."""
    n_rows, n_points = count_rows(head.properties, labels), head.basis.points.shape[1]
    n_columns = min(max(2 * n_rows, 300), _SEARCH_COLUMNS[growing], head.n_columns)
    subset = _share(labels, max(len(labels) * 2 * _SEARCH_COLUMNS[growing] // n_rows, 1))
    few = max(n_points * n_columns // head.n_columns, 8)
    tried: dict[int, tuple[Variances, float, np.ndarray]] = {}

    def evidence(step: int) -> float:
        if step not in tried:
            design = _prepared(head.resized(2.0**step, few), subset)
            typical, sums = _typical(design, subset), design.sums(subset)
            if tried:  # Carry over each variance's ratio to its typical size.
                known, _, before = tried[min(tried, key=lambda other: abs(other - step))]
                start = Variances(known.scales * typical / before, known.noises)
            else:
                start = Variances.guess(typical, list(sums))
            tried[step] = (*balance(sums, design.groups, typical, start, 3 if tried else 6), typical)
            tick(0.1 * len(tried))
        return tried[step][1]

    step = 0
    if evidence(0) < evidence(-1):
        step = -2 if evidence(-2) > evidence(-1) else -1
    elif evidence(1) > evidence(0):
        step = 1
    variances, _, typical = tried[step]
    design = _prepared(head.resized(2.0**step, n_points), labels)
    if n_rows <= design.head.n_columns:
        return design, variances.with_fair_energies(), None
    sums = design.sums(labels, lambda done: tick(0.3 + 0.5 * done))
    return design, balance(sums, design.groups, typical, variances, 2)[0].with_fair_energies(), sums


def _share(labels: Sequence[Label], count: int) -> list[Label]:
    """About ``count`` labels, with every element and every property among them."""
    chosen, seen = [], set[object]()
    wanted = {id(label) for label in spaced(labels, count)}
    for label in sorted(labels, key=lambda label: id(label) not in wanted):
        holds = {*label.values, *label.atoms.numbers.tolist()}
        if id(label) in wanted or not holds <= seen:
            chosen.append(label)
            seen |= holds
    return chosen


def _prepared(head: Head, labels: Sequence[Label]) -> Design:
    """The head's design, once a surface has its offsets and centring."""
    if isinstance(head, Surface):
        n, energies = head.n_elements, [label for label in labels if "energy" in label.values]
        offsets, centring = np.zeros(n), np.zeros((n, head.n_columns))
        if energies:
            counts = np.array(
                [np.bincount(head.descriptor.species_of[x.atoms.numbers], minlength=n) for x in energies]
            )
            root = np.sqrt(counts.sum(axis=1))
            counts = counts / root[:, None]
            offsets = np.linalg.lstsq(counts, [x.values["energy"] for x in energies] / root, rcond=1e-9)[0]
            some = sorted(
                {*spaced(range(len(energies)), 16), *spaced(np.unique(counts, True, axis=0)[1].tolist(), 64)}
            )
            rows = [
                head.rows(Scene(head.descriptor, energies[i].atoms), ["energy"])["energy"][0] for i in some
            ]
            centring[:, :-n] = np.linalg.lstsq(counts[some], np.array(rows)[:, :-n], rcond=1e-9)[0]
        head.terms |= {"offsets": offsets, "centring": centring}
    return Design(head)


def _typical(design: Design, labels: Sequence[Label]) -> np.ndarray:
    """The prior variance at which each group of columns alone would give values of the typical size."""
    head = design.head
    name = "dipole" if "dipole" in head.properties else "forces"
    probes = rattled([label.atoms for label in _share(labels, 1)], 2, np.random.default_rng(2))
    rows = np.vstack([head.rows(Scene(head.descriptor, atoms), [name])[name] for atoms in probes])
    sizes = np.bincount(design.groups, (design.whiten(rows) ** 2).mean(axis=0))
    return _TYPICAL[name] ** 2 / np.where(sizes > 1e-8, sizes, 1.0)
