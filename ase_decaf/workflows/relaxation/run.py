"""Geometry optimisation: go downhill on the model, ask the reference there, learn, and repeat."""

import os

from ase import Atoms

from ase_decaf.support.progress import Progress, silent
from ase_decaf.workflows.jobs import Job, as_job, decaf_of, require_whole
from ase_decaf.workflows.relaxation.descent import Goal
from ase_decaf.workflows.relaxation.steps import Relaxation, RelaxResult


@as_job
def relax(
    atoms: Atoms,
    *,
    fmax: float = 0.02,
    cell: bool = False,
    pressure: float = 0.0,
    steps: int = 100,
    output: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> RelaxResult:
    """Move ``atoms``, whose calculator is a ``DECAF``, to the nearest minimum under their constraints.

    With a reference, each of at most ``steps`` steps is one label, and the result has ``converged`` only if
    the reference's own forces are under ``fmax`` (eV/Å). Otherwise the atoms end at the lowest label. With
    no reference the model alone is relaxed, in at most ten times as many steps.

    ``cell`` relaxes the periodic directions too, at ``pressure`` in bar, until the virial of each atom is
    under ``fmax`` in eV. ``output``, by default the calculator's store, gets the structure, the trajectory
    and a plot; a job with the same start goes on from there. ``progress(status, fraction)`` follows it.
    """
    goal = Goal.checked(fmax, cell, pressure)
    require_whole(0, steps=steps)
    relaxation = Relaxation(Job(decaf_of(atoms), output), atoms, goal, steps, progress or silent)
    for _ in relaxation.requests():
        pass  # The job's own calculator answers.
    return relaxation.conclude()


def relax_or_raise(job: Job, atoms: Atoms, fmax: float, steps: int, report: Progress, cell: bool) -> None:
    """``relax`` as the first stage of another job, which cannot go on unless it converges."""
    atoms.calc = job.calc
    result = relax(atoms, fmax=fmax, cell=cell, steps=steps, output=job.folder, progress=report)
    if not result.converged:
        raise ValueError(
            f"the relaxation stopped at a force of {result.fmax:.2g} eV/Å, above fmax = {fmax:g}: "
            "allow more steps, or raise fmax if the reference is that noisy"
        )
