"""The model as a ``fix external`` that LAMMPS calls at every step."""

import os
import sys
import traceback
from contextlib import suppress
from typing import Any

import numpy as np

from ase_decaf.lammps import library
from ase_decaf.lammps.domain import Domain
from ase_decaf.lammps.elements import numbers_by_mass
from ase_decaf.lammps.halo import Halo
from ase_decaf.lammps.refusals import FIX, check_pair_style
from ase_decaf.lammps.step import Step
from ase_decaf.lammps.teacher import Teacher
from ase_decaf.lammps.watcher import Watcher
from ase_decaf.learning.ledger import Errors
from ase_decaf.model.lost import Doubts, ModelLost
from ase_decaf.references.running import ReferenceFailed
from ase_decaf.support.threads import sharing_the_machine

_LAMMPS_ORDER = [0, 1, 2, 5, 4, 3]  # xx, yy, zz, xy, xz, yz


class Attached:
    """A model in a session, with what its checks have found. The figures are the same on every rank."""

    def __init__(self, lmp: Any, comm: Any, keeper: Watcher | Teacher, numbers: np.ndarray | None) -> None:
        self._lmp = lmp
        self._comm = comm
        self.keeper = keeper
        self.n_types = None if numbers is None else len(numbers)
        self.numbers = numbers
        """The atomic number of each atom type. If they go by the masses, they are known once a run begins."""
        self._halo: Halo | None = None
        self._absent: int | None = None
        self.cutoff = keeper.status.reach
        """In Å: the width of the halo, without the skin."""
        self.lost: ModelLost | None = None
        """What the session is to raise, once the model has ended a run because it is lost."""
        self.doubtful_steps: list[int] = []
        """Those that passed the threshold, or with a reference those at which it was called."""
        self.stopped = False
        """Whether a check has ended the run."""
        self.ends_process = False
        """Whether an error in a step ends the process at once, as it always does on several ranks."""
        self.calls = 0
        self.failure: BaseException | None = None
        """The error that has ended a run, for the session to raise."""
        self.compares_pairs = True
        """Whether the next step looks for pairs that LAMMPS has been told to leave out."""

    @property
    def threshold(self) -> float:
        """The one in force, in eV/Å."""
        return self.keeper.status.threshold

    @property
    def doubts(self) -> Doubts:
        """How unsure the model was on the steps that were checked."""
        return self.keeper.status.doubts

    @property
    def largest_std(self) -> float:
        """The largest ``forces_std`` that a check has found, in eV/Å."""
        return self.doubts.largest

    @property
    def errors(self) -> Errors | None:
        """With a reference, the real error of the steps so far, as for ``DECAF``."""
        return self.keeper.status.errors

    @property
    def reference_calls(self) -> int:
        """Since the model was attached, failed ones included."""
        return self.keeper.status.calls

    def close(self) -> None:
        """Let another writer use the store. Closing the session does so too."""
        self.keeper.close()

    def expect(self, *, new_fixes: bool) -> None:
        """A command is about to need forces."""
        if new_fixes:
            self._absent = None
        if self.n_types is None:
            self.numbers = numbers_by_mass(self._lmp)
            self.keeper.check_elements(self.numbers)

    def callback(self, _: object, step: int, n_own: int, ids: object, at: object, forces: np.ndarray) -> None:
        """What LAMMPS calls. It would take no notice of an exception, and go on with the old forces."""
        self.calls += 1
        try:
            if self._comm is None:
                self._step(step, n_own, forces)
            else:
                with sharing_the_machine():
                    self._step(step, n_own, forces)
        except BaseException as error:
            self._fail(error, step, forces if n_own else np.zeros(0))

    def _fail(self, error: BaseException, step: int, forces: np.ndarray) -> None:
        message = f"the model stops LAMMPS at step {step}: {str(error) or type(error).__name__}"
        if not isinstance(error, ValueError | OSError | ReferenceFailed | KeyboardInterrupt):
            traceback.print_exception(error)
        if self._comm is not None or self.ends_process:  # The other ranks may be waiting for this one.
            self._lmp.flush_buffers()
            print(f"Error: {message}", file=sys.stderr, flush=True)
            with suppress(Exception):
                self.close()
            if self._comm is not None:
                self._comm.Abort(1)
            os._exit(1)
        forces[:] = np.nan
        self._lmp.fix_external_set_energy_global(FIX, np.nan)
        self._lmp.force_timeout()
        if not self.failure:
            is_refusal = isinstance(self.keeper, Teacher) and isinstance(error, ValueError)
            is_own = is_refusal or isinstance(error, KeyboardInterrupt | ReferenceFailed)
            self.failure = error if is_own else RuntimeError(message)

    def _step(self, number: int, n_local: int, forces: np.ndarray) -> None:
        lmp = self._lmp
        check_pair_style(lmp, "zero")
        present = self._present()
        step = self._begin(n_local, present)
        outcome = self.keeper.answer(step, number)
        results = step.results
        if self.keeper.status.stress_problem:  # LAMMPS then prints nan for a pressure.
            results["stress"], results["stresses"] = np.nan * results["stress"], np.nan * results["stresses"]

        halo, cutoff = step.halo, self.keeper.potential.reach
        n_pairs, unmatched = step.domain.count_pairs(cutoff)
        if self.compares_pairs:
            self._compare_pairs(halo, n_pairs, cutoff)
        # Every pair is seen from both of its atoms, and so the IDs cancel, unless a ghost is missing.
        sums = halo.total(np.array([results["energy"], *-results["stress"][_LAMMPS_ORDER], unmatched]))
        if sums[7] and not _on_the_cutoff(halo, step.domain, cutoff):
            raise ValueError(
                f"LAMMPS's ghost atoms do not reach the model's {cutoff:g} Å. Use `neigh_modify every 1 "
                "delay 0 check yes`, and change neither pair_style nor comm_modify after attaching"
            )
        by_atom = [results[key] for key in ("forces", "energies", "stresses")]
        if present is not None:
            by_atom = [_with_zeros(values, present[:n_local]) for values in by_atom]
        if n_local:
            forces[:] = by_atom[0]
        lmp.fix_external_set_energy_global(FIX, sums[0])
        lmp.fix_external_set_virial_global(FIX, sums[1:7].tolist())
        library.set_per_atom(lmp, FIX, by_atom[1], -by_atom[2][:, _LAMMPS_ORDER])
        if outcome.is_doubtful:
            self.doubtful_steps.append(number)
        if outcome.stops:
            self.stopped, self.lost = True, outcome.lost
            lmp.force_timeout()

    def _begin(self, n_own: int, present: np.ndarray | None) -> Step:
        ids, types, positions = (library.per_atom(self._lmp, name) for name in ("id", "type", "x"))
        velocities = library.velocities(self._lmp)
        if present is not None:
            velocities = velocities[present[:n_own]]
            ids, types, positions = ids[present], types[present], positions[present]
            n_own = len(velocities)
        halo = self._halo
        changed = halo is None or halo.n_own != n_own or not np.array_equal(halo.ids, ids)
        if halo is None or halo.total(np.array(int(changed))):
            if not ids.all():
                raise ValueError("the model needs the atoms' IDs, so take out `atom_modify id no`")
            halo = self._halo = Halo(self._comm, ids, n_own)
        assert self.numbers is not None
        return Step(self._lmp, halo, positions, self.numbers[types - 1], velocities)

    def _present(self) -> np.ndarray | None:
        """Which atoms and ghosts count, or ``None`` for all.

        A Monte Carlo fix tries a deletion by moving the atoms into a group of its own, made as a run begins.
        """
        if self._absent is None:
            self._absent = library.group_bits(self._lmp, "exclusion_group:")
        return library.per_atom(self._lmp, "mask") & self._absent == 0 if self._absent else None

    def _compare_pairs(self, halo: Halo, n_seen: int, cutoff: float) -> None:
        """The model sees each pair twice, and LAMMPS lists it at least once, unless the atoms are bonded."""
        if not self._lmp.extract_global("nbonds"):
            n_listed = library.listed_pairs(self._lmp, cutoff + 1e-6)
            if halo.total(np.array(n_seen - 2 * n_listed)) > 0:
                raise ValueError(
                    "LAMMPS leaves out pairs of atoms, which the model cannot do. Take out `neigh_modify "
                    "exclude` or `include`, and leave the pair style as it was when the model was attached"
                )
        self.compares_pairs = False


def _with_zeros(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    whole = np.zeros((len(present), *values.shape[1:]))
    whole[present] = values
    return whole


def _on_the_cutoff(halo: Halo, domain: Domain, cutoff: float) -> bool:
    """Whether roundoff may have let a pair in from one side alone, where it has no energy anyway."""
    lengths = (np.linalg.norm(batch.vectors, axis=1) for batch in domain.batches_within(cutoff))
    return bool(halo.total(np.array(sum(int((each > cutoff - 1e-9).sum()) for each in lengths))))
