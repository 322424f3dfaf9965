"""A reaction path: relax the ends, learn along the band, and have the reference confirm the saddle."""

import os
import warnings
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from functools import partial

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_decaf import tuning
from ase_decaf.structures.labels import structure_key
from ase_decaf.support.progress import Progress, silent
from ase_decaf.workflows.jobs import Job, as_job, decaf_of, require_positive, require_whole
from ase_decaf.workflows.reactions import ends as end_points
from ase_decaf.workflows.reactions import output as files
from ase_decaf.workflows.reactions.landscape import Landscape, Point
from ase_decaf.workflows.reactions.result import NEBResult
from ase_decaf.workflows.reactions.search import Search, advance, begin, on_model, survey
from ase_decaf.workflows.relaxation.descent import Goal
from ase_decaf.workflows.relaxation.steps import Relaxation

_ENDS, _MOST_STEPS = ("reactant", "product"), 100


@as_job
def neb(
    reactant: Atoms,
    product: Atoms,
    *,
    images: int = 7,
    fmax: float = 0.03,
    steps: int = 200,
    executor: Executor | None = None,
    output: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> NEBResult:
    """The path from ``reactant``, whose calculator is a ``DECAF``, to ``product``, and its highest saddle.

    The two need the same atoms in the same order, and are left as they are. Copies are relaxed, and joined by
    a band of so many moving ``images``, which keeps the reactant's cell and fixed atoms. At most ``steps``
    structures are then labelled. The result has ``converged`` only if the reference's own forces at the
    saddle are under ``fmax`` (eV/Å). With no reference, the model is used as it is.

    ``output``, by default the calculator's store, gets the band, the saddle, a table and a plot; a job with
    the same ends goes on from there. ``progress(status, fraction)`` follows the work.
    The workers of any ``executor``, which is as for ``label``, make the calls.
    """
    calc = decaf_of(reactant)
    require_positive(fmax=fmax)
    require_whole(1, images=images)
    require_whole(0, steps=steps)
    ends = [reactant.copy(), end_points.matched(reactant, product)]
    job, report = Job(calc, output), progress or silent
    landscape = Landscape(job, reactant)
    _relax(job, ends, min(fmax, tuning.END_FORCE), report)
    end_points.require_apart(ends[0], ends[1], "relax to the same structure")

    if job.can_ask:
        search = _with_reference(landscape, ends, int(images), float(fmax), steps, report)
    else:
        search = begin(landscape, ends, int(images), {})
        on_model(search, landscape, float(fmax))
    result = _conclude(landscape, ends, search)
    if job.folder:
        files.write(job.folder, result)
    report(f"{result.reference_calls} reference calls", 1.0)
    return result


def _relax(job: Job, ends: list[Atoms], fmax: float, report: Progress) -> None:
    """One end after the other, or in step with each other if there are workers."""

    def tell(name: str, status: str, done: float) -> None:
        report(f"{name}: {status}", 0.1 * (_ENDS.index(name) + done) if job.room() == 1 else 0.0)

    goal = Goal.checked(fmax, False, 0.0)
    relaxations = {
        name: Relaxation(
            Job(job.calc, job.folder and job.folder / name), end, goal, _MOST_STEPS, partial(tell, name)
        )
        for name, end in zip(_ENDS, ends, strict=True)
    }
    for names in [_ENDS] if job.room() > 1 else [_ENDS[:1], _ENDS[1:]]:
        with ExitStack() as stack:
            courses = [stack.enter_context(closing(relaxations[name].requests())) for name in names]
            while wanted := [atoms for course in courses if (atoms := next(course, None)) is not None]:
                job.order(wanted)
        for name in names:
            if not (relaxed := relaxations[name].conclude()).converged:
                raise ValueError(f"the {name} does not relax: a force of {relaxed.fmax:.2g} eV/Å remains")


def _with_reference(
    landscape: Landscape, ends: list[Atoms], n_images: int, fmax: float, steps: int, report: Progress
) -> Search:
    job, fixed = landscape.job, np.flatnonzero(~landscape.free).tolist()
    task = [[structure_key(end).hex() for end in ends], n_images, fixed]
    with job.checkpointed(files.RESTART, task, ends[0]) as earlier:
        for end in ends:  # All that follows rests on these labels.
            job.ask(end)
        search = begin(landscape, ends, n_images, earlier)
        while True:
            force = np.inf if search.top is None else landscape.ask(search.band[search.top]).fmax
            search.done = search.done and force < fmax and not job.is_catching_up
            stage = "along the band" if search.top is None else f"force at the saddle {force:.3f} eV/Å"
            report(f"step {search.steps}, {stage}", 0.2 + 0.7 * search.steps / (search.steps + 15))
            if search.done or (search.steps >= steps and not job.is_catching_up):
                return search
            advance(search, landscape, fmax)


def _conclude(landscape: Landscape, ends: list[Atoms], search: Search) -> NEBResult:
    checked, last = landscape.job.can_ask, len(search.band) - 1
    points = survey(landscape, search.band)
    for positions in search.band:
        landscape.job.vouch(landscape.structure(positions))
    top = search.top or 1 + int(np.nanargmax([point.energy for point in points[1:-1]]))
    labelled = [checked and landscape.is_label(positions) for positions in search.band]
    for index in np.flatnonzero(labelled):
        points[index] = landscape.ask(search.band[index])
    if checked:  # The band holds the product turned toward the reactant, and the label has it as it relaxed.
        energy, labelled[last] = landscape.ask(ends[1].positions).energy, True
        points[last] = points[last]._replace(energy=energy, energy_std=0.0)
    images = [_image(landscape, *pair) for pair in zip(points, labelled, strict=True)]
    energies = np.array([point.energy for point in points]) - points[0].energy

    converged, found = search.done, search.frequencies if search.done else None
    if converged and energies[top] < max(energies[0], energies[last]) + tuning.ENERGY_NOISE:
        warnings.warn(
            "no image lies above both ends: the path has no barrier, or needs more images", stacklevel=3
        )
        converged = False
    if converged and found is not None:
        converged = _is_saddle(found)
    return NEBResult(
        converged=converged,
        from_reference=labelled[top],
        barrier=float(energies[top]),
        reaction_energy=float(energies[last]),
        fmax=points[top].fmax,
        frequency=None if found is None else float(found[0]),
        saddle=images[top],
        images=images,
        energies=energies,
        energies_std=np.array([point.energy_std for point in points]),
        reference_calls=landscape.job.calls,
    )


def _is_saddle(found: list[float]) -> bool:
    if found[0] >= 0:
        warnings.warn("the top of the band has no imaginary frequency: try more images", stacklevel=4)
    elif len(found) > 1 and found[1] < -tuning.SECOND_IMAGINARY:
        warnings.warn(
            f"the model finds a second imaginary frequency at the saddle, {-found[1]:.0f}i cm⁻¹, so a lower "
            "path may lie beside this one. Check with vib --no-relax, or take away the symmetry of the ends",
            stacklevel=4,
        )
    return bool(found[0] < 0)


def _image(landscape: Landscape, point: Point, labelled: bool) -> Atoms:
    atoms = landscape.structure(point.positions)
    kept = ("charge", "spin", "multiplicity")
    atoms.info = {key: atoms.info[key] for key in kept if key in atoms.info} | {"from_reference": labelled}
    for name in "forces", "energies", "momenta":
        atoms.arrays.pop(name, None)
    atoms.calc = SinglePointCalculator(atoms, energy=point.energy, forces=point.forces)
    return atoms
