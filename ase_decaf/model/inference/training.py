"""From labels to a head and its hyperparameters.

With enough labels of condensed matter, a small draft first shows which terms pay and which features matter.
The length scale is searched on a smaller basis and a share of the labels. The variances found there are
then refined on the full basis, which is cut down if the labels have no use for its size. If the draft had no
use for its own, a large fit tries half the basis first, since the whole takes up to four times as long.
"""

from collections.abc import Sequence

import numpy as np

from ase_decaf import tuning
from ase_decaf.model.heads.head import Head
from ase_decaf.model.heads.surface import Surface
from ase_decaf.model.inference.choices import LeftOut
from ase_decaf.model.inference.design import Design
from ase_decaf.model.inference.evidence import Sums, Variances, balance
from ase_decaf.model.inference.posterior import Posterior
from ase_decaf.model.inference.sizes import columns_for_a_point, halved
from ase_decaf.model.part import Survey
from ase_decaf.model.samples import rattled, spaced
from ase_decaf.model.surroundings import Surroundings
from ase_decaf.model.terms.many_body import ManyBody
from ase_decaf.structures.labels import Label, count_rows
from ase_decaf.structures.results import Property
from ase_decaf.support.progress import Progress, stage

_FEWEST_SEARCH_COLUMNS = 300
"""Even a single label is searched on a basis that holds every term."""


def train(
    kind: type[Head], labels: Sequence[Label], survey: Survey, progress: Progress
) -> tuple[Design, Variances, dict[Property, Sums] | None]:
    """The design of the best head, its variances, and the labels' sums if they were needed for that."""
    plan = survey.plan
    if plan.drafts:
        head, tries_half = _drafted(kind, labels, survey, stage(progress, 0.0, 0.1))
    else:
        head, tries_half = kind.choose(survey), False
    head, start, typical = _searched(head, labels, survey, stage(progress, 0.1, 0.3))
    if survey.n_rows <= head.n_columns:
        return _prepared(head, labels), start.with_fair_energies(plan), None

    def refined(size: int, progress: Progress) -> tuple[Design, Variances, dict[Property, Sums]]:
        design = _prepared(head if size == head.n_points else head.resized(1.0, size), labels)
        sums = design.sums(labels, progress)
        found, _ = balance(sums, design.head.groups, typical, start, tuning.BALANCE_ROUNDS["final"])
        if plan.keeps_noise:
            # A basis drawn from the labels fits them too well until they far outnumber it. With that noise
            # the model would grow too sure with each later label, and its calibration would lag behind.
            share = design.head.n_columns / survey.n_rows
            found.noises = {name: max(x, share * start.noises[name]) for name, x in found.noises.items()}
        if plan.restrains:
            found.restraint = tuning.RESTRAINT
        return design, found.with_fair_energies(plan), sums

    def tried(size: int, progress: Progress) -> tuple[Design, Variances, dict[Property, Sums], LeftOut]:
        design, variances, sums = refined(size, progress)
        left_out = LeftOut(design, labels, sums, variances)
        if plan.restrains:
            left_out.restrain()
        return design, variances, sums, left_out

    if kind is not Surface or count_rows(["forces"], labels) < tuning.CHOOSING_FORCES:
        return refined(head.n_points, stage(progress, 0.3, 0.7))
    size = head.n_points
    if tries_half and halved(size) >= plan.usual_points:
        size = halved(size)
    design, variances, sums, left_out = tried(size, stage(progress, 0.3, 0.65))
    if size < head.n_points and not left_out.last_gain() < tuning.PROMISING:
        del sums, left_out
        design, variances, sums, left_out = tried(size := head.n_points, stage(progress, 0.65, 0.75))
    best, restraint = left_out.worthwhile_points(), left_out.restraint
    del left_out
    if best < size:
        sums.clear()
        design, variances, sums = refined(best, stage(progress, 0.75, 0.8))
    variances.restraint = restraint
    return design, variances, sums


def _drafted(
    kind: type[Head], labels: Sequence[Label], survey: Survey, progress: Progress
) -> tuple[Head, bool]:
    """A head of the parts that paid in a small fit, each turned to the features that it relied on there.

    Also returns whether to try half the basis first, because half would have done as well there.
    """
    few = min(max(int(tuning.DRAFT_COLUMNS / columns_for_a_point(kind, survey)), 8), survey.n_points)
    subset = _share(labels, len(labels) * tuning.DRAFT_ROWS // survey.n_rows)
    draft = survey._replace(n_points=few, plan=survey.plan._replace(components=tuning.DRAFT_COMPONENTS))
    design = _prepared(kind.choose(draft), subset)
    typical = _typical(design, subset)
    sums = design.sums(subset, stage(progress, 0.0, 0.5))
    start = Variances.guess(typical, list(sums))
    variances, _ = balance(sums, design.head.groups, typical, start, tuning.BALANCE_ROUNDS["first"])
    left_out = LeftOut(design, subset, sums, variances)
    parts = left_out.worthwhile_parts(survey)
    if survey.plan.frames and not any(isinstance(part, ManyBody) for part in parts):
        return _drafted(kind, labels, survey.without_frames(), stage(progress, 0.5, 1.0))
    for part, groups in design.head.split(design.head.groups):
        if part not in parts:  # The others must learn what it held.
            variances.scales[groups] *= 1e-12
    design.head.set_weights(Posterior(design, subset, variances, sums).weights())
    head = kind(survey.descriptor, [type(part)(survey.descriptor, part.redrawn(survey)) for part in parts])
    return head, survey.plan.starts_at_half and left_out.last_gain() < 1


def _searched(
    head: Head, labels: Sequence[Label], survey: Survey, progress: Progress
) -> tuple[Head, Variances, np.ndarray]:
    """The head at its best length scale, with first variances, and the typical ones."""
    n_rows, n_points = survey.n_rows, head.n_points
    most = survey.plan.search_columns
    # Columns beyond twice the rows would add cost, and nothing that the labels could tell apart.
    n_columns = min(max(2 * n_rows, _FEWEST_SEARCH_COLUMNS), most, head.n_columns)
    subset = _share(labels, max(len(labels) * tuning.SEARCH_ROWS_FOR_A_COLUMN * most // n_rows, 1))
    few = max(n_points * n_columns // head.n_columns, 8)
    tried: dict[int, tuple[Variances, float, np.ndarray]] = {}

    def evidence(step: int) -> float:
        if step not in tried:
            design = _prepared(head.resized(2.0**step, few), subset)
            typical = _typical(design, subset)
            sums = design.sums(subset)
            if tried:  # Carry over each variance's ratio to its typical size.
                known, _, before = tried[min(tried, key=lambda other: abs(other - step))]
                start = Variances(known.scales * typical / before, known.noises)
            else:
                start = Variances.guess(typical, list(sums))
            rounds = tuning.BALANCE_ROUNDS["next" if tried else "first"]
            tried[step] = (*balance(sums, design.head.groups, typical, start, rounds), typical)
            progress(head.name, len(tried) / 3)  # No more are ever tried.
        return tried[step][1]

    step = 0  # The length scale is 2 to this power times the first.
    if not survey.plan.searches_length or not any(block.inducing for block in head.blocks):
        evidence(0)
    elif evidence(0) < evidence(-1):
        step = -2 if evidence(-2) > evidence(-1) else -1
    elif evidence(1) > evidence(0):
        step = 1
    variances, _, typical = tried[step]
    return head.resized(2.0**step, n_points), variances, typical


def _share(labels: Sequence[Label], count: int) -> list[Label]:
    """About ``count`` labels, with every element and every property among them."""
    chosen = []
    seen = set[object]()
    wanted = {id(label) for label in spaced(labels, count)}
    for label in sorted(labels, key=lambda label: id(label) not in wanted):
        holds = {*label.values, *label.atoms.numbers.tolist()}
        if id(label) in wanted or not holds <= seen:
            chosen.append(label)
            seen |= holds
    return chosen


def _prepared(head: Head, labels: Sequence[Label]) -> Design:
    head.centre(labels)
    return Design(head)


def _typical(design: Design, labels: Sequence[Label]) -> np.ndarray:
    """The prior variance at which each group of columns alone would give values of the typical size."""
    head = design.head
    name = "forces" if "forces" in head.properties else head.properties[0]
    probes = rattled([label.atoms for label in _share(labels, 1)], 2, np.random.default_rng(2))
    rows = np.vstack([head.rows(Surroundings(head.descriptor, atoms), [name])[name] for atoms in probes])
    sizes = np.bincount(head.groups, (design.whiten(rows) ** 2).mean(axis=0))
    shares = np.array(list({block.scale: block.share for block in head.blocks}.values()))
    return (shares * tuning.TYPICAL_VALUE[name]) ** 2 / np.where(sizes > 1e-8, sizes, 1.0)
