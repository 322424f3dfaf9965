"""The model as a ``fix external`` that LAMMPS calls at every step."""

import os
import sys
import traceback
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf.lammps import library
from ase_decaf.lammps.domain import Domain
from ase_decaf.lammps.doubts import cell_of, write_doubt
from ase_decaf.lammps.halo import Halo
from ase_decaf.lammps.refusals import FIX, check_pair_style
from ase_decaf.learning.monitor import Monitor
from ase_decaf.model.lost import ModelLost
from ase_decaf.model.sparse import SparsePotential
from ase_decaf.support.threads import sharing_the_machine

_LAMMPS_ORDER = [0, 1, 2, 5, 4, 3]  # xx, yy, zz, xy, xz, yz


class Attached:
    """A model in a session, with what its checks have found. The figures are the same on every rank."""

    def __init__(
        self,
        lmp: Any,
        comm: Any,
        potential: SparsePotential,
        monitor: Monitor,
        numbers: np.ndarray,
        check_every: int,
        doubtful: str | os.PathLike[str] | None,
    ) -> None:
        self._lmp = lmp
        self._comm = comm
        self._potential = potential
        self._monitor = monitor
        self._numbers = np.r_[0, numbers]
        self._check_every = check_every
        self._path = None if doubtful is None else Path(doubtful).expanduser().absolute()
        self._halo: Halo | None = None
        self._checked_step: int | None = None
        self._single = False
        self._end: int | None = None
        self._absent: int | None = None
        if self._path and check_every and not os.access(self._path.parent, os.W_OK):
            raise ValueError(f"doubtful structures cannot be written to {self._path.parent}")
        self.cutoff = max(term.cutoff for term in potential.surface.parts)
        """In Å: the width of the halo, without the skin."""
        self.threshold = monitor.limit(potential)
        self.stress_problem = potential.scope.stress_problem
        self.doubts = monitor.doubts
        self.lost: ModelLost | None = None
        """What the session is to raise, once the model has ended a run because it is lost."""
        self.doubtful_steps: list[int] = []
        self.stopped = False
        """Whether a check has ended the run."""
        self.ends_process = False
        """Whether an error in a step ends the process at once, as it always does on several ranks."""
        self.n_types = len(numbers)
        self.calls = 0
        self.failure: BaseException | None = None
        """The error that has ended a run, for the session to raise."""
        self.compares_pairs = True
        """Whether the next step looks for pairs that LAMMPS has been told to leave out."""

    @property
    def largest_std(self) -> float:
        """The largest ``forces_std`` that a check has found, in eV/Å."""
        return self.doubts.largest

    def expect(self, *, new_fixes: bool, new_structure: bool, single: bool, end: int | None) -> None:
        """A command is about to need forces. A ``single`` structure is checked, as is the step ``end``."""
        self._single, self._end = single, end
        if new_fixes:
            self._absent = None
        if new_structure:
            self._checked_step = None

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
        if not isinstance(error, ValueError | OSError | KeyboardInterrupt):
            traceback.print_exception(error)
        if self._comm is not None or self.ends_process:  # The other ranks may be waiting for this one.
            self._lmp.flush_buffers()
            print(f"Error: {message}", file=sys.stderr, flush=True)
            if self._comm is not None:
                self._comm.Abort(1)
            os._exit(1)
        forces[:] = np.nan
        self._lmp.fix_external_set_energy_global(FIX, np.nan)
        self._lmp.force_timeout()
        if not self.failure:
            self.failure = error if isinstance(error, KeyboardInterrupt) else RuntimeError(message)

    def _step(self, step: int, n_local: int, forces: np.ndarray) -> None:
        lmp = self._lmp
        n_own = n_local
        check_pair_style(lmp, "zero")
        ids, types, positions = (library.per_atom(lmp, name) for name in ("id", "type", "x"))
        if (present := self._present()) is not None:
            ids = ids[present]
            types = types[present]
            positions = positions[present]
            n_own = int(present[:n_local].sum())
        halo = self._halo
        changed = halo is None or halo.n_own != n_own or not np.array_equal(halo.ids, ids)
        if halo is None or halo.total(np.array(int(changed))):
            if not ids.all():
                raise ValueError("the model needs the atoms' IDs, so take out `atom_modify id no`")
            halo = self._halo = Halo(self._comm, ids, n_own)
        surroundings = Domain(self._potential.surface.descriptor, halo, positions, self._numbers[types])
        due = bool(self._check_every) and (self._single or step == self._end or step % self._check_every == 0)
        if step != self._checked_step:
            self._checked_step = None  # The same number may come again, after `reset_timestep`.
        check = due and self._checked_step is None
        results = self._potential.on_surroundings(surroundings, check)
        if not np.isfinite(results["forces"]).all():
            raise ValueError("the model's forces are not finite")

        if self.stress_problem:  # LAMMPS then prints nan for a pressure.
            results["stress"], results["stresses"] = np.nan * results["stress"], np.nan * results["stresses"]

        n_pairs, unmatched = surroundings.count_pairs(self.cutoff)
        if self.compares_pairs:
            self._compare_pairs(halo, n_pairs)
        # Every pair is seen from both of its atoms, and so the IDs cancel, unless a ghost is missing.
        sums = halo.total(np.array([results["energy"], *-results["stress"][_LAMMPS_ORDER], unmatched]))
        if sums[7] and not _on_the_cutoff(halo, surroundings, self.cutoff):
            raise ValueError(
                f"LAMMPS's ghost atoms do not reach the model's {self.cutoff:g} Å. Use `neigh_modify every 1 "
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
        if check:
            own = cell_of(lmp)
            own += Atoms(surroundings.atoms.numbers[:n_own], positions[:n_own] - own.get_celldisp().ravel())
            own.set_array("id", ids[:n_own])
            own.set_array("forces_std", results["forces_std"])
            self._check(step, own)

    def _present(self) -> np.ndarray | None:
        """Which atoms and ghosts count, or ``None`` for all.

        A Monte Carlo fix tries a deletion by moving the atoms into a group of its own, made as a run begins.
        """
        if self._absent is None:
            self._absent = library.group_bits(self._lmp, "exclusion_group:")
        return library.per_atom(self._lmp, "mask") & self._absent == 0 if self._absent else None

    def _compare_pairs(self, halo: Halo, n_seen: int) -> None:
        """The model sees each pair twice, and LAMMPS lists it at least once, unless the atoms are bonded."""
        if not self._lmp.extract_global("nbonds"):
            n_listed = library.listed_pairs(self._lmp, self.cutoff + 1e-6)
            if halo.total(np.array(n_seen - 2 * n_listed)) > 0:
                raise ValueError(
                    "LAMMPS leaves out pairs of atoms, which the model cannot do. Take out `neigh_modify "
                    "exclude` or `include`, and leave the pair style as it was when the model was attached"
                )
        self.compares_pairs = False

    def _check(self, step: int, own: Atoms) -> None:
        self._checked_step = step
        stds = own.arrays["forces_std"]
        mine = (stds.max(), own.positions[stds.argmax()]) if len(own) else (0.0, np.zeros(3))
        found = [mine] if self._comm is None else self._comm.allgather(mine)
        std, position = max(found, key=lambda pair: pair[0])
        verdict = self._monitor.watch(
            self._potential, own, {"forces_std": np.array([std])}, self._lmp.get_natoms()
        )
        if verdict.action == "go on":
            return
        self.doubtful_steps.append(step)
        if self._path:
            info = {"step": step, "largest_std": float(std)}
            write_doubt(self._path, self._comm, own, self._lmp.get_natoms(), position, info)
        found_out = f"at step {step} forces_std is {std:.3g} eV/Å"
        where = f", and the structure is in {self._path}" if self._path else ""
        limit = self._monitor.stop_above
        if stop := verdict.action == "stop":
            self.stopped = True
            self._lmp.force_timeout()
        if stop and limit is None:
            self.lost = ModelLost(
                f"the model is lost, since {found_out}{where}. To go on, add such structures to its "
                "store with ase-decaf label, or set stop_above=inf (--stop-above inf) to get an answer "
                "however unsure",
                self._path,
            )
        elif (stop or len(self.doubtful_steps) == 1) and (self._comm is None or self._comm.rank == 0):
            outcome = f"above {limit:g}, so the run stops" if stop else f"above {self.threshold:g}"
            warnings.warn(f"{found_out}, {outcome}{where}", stacklevel=2)


def _with_zeros(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    whole = np.zeros((len(present), *values.shape[1:]))
    whole[present] = values
    return whole


def _on_the_cutoff(halo: Halo, domain: Domain, cutoff: float) -> bool:
    """Whether roundoff may have let a pair in from one side alone, where it has no energy anyway."""
    lengths = (np.linalg.norm(batch.vectors, axis=1) for batch in domain.batches_within(cutoff))
    return bool(halo.total(np.array(sum(int((each > cutoff - 1e-9).sum()) for each in lengths))))
