"""``attach``: the model as a ``fix external`` that LAMMPS calls at every step."""

import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ase_decaf.lammps import library
from ase_decaf.lammps.domain import Domain
from ase_decaf.lammps.doubts import cell_of, write_doubt
from ase_decaf.lammps.halo import Halo
from ase_decaf.learning.store import MODEL
from ase_decaf.learning.threshold import Setting, Threshold
from ase_decaf.model.model import Model, core_of
from ase_decaf.model.sparse import SparseRegressor
from ase_decaf.support.threads import sharing_the_machine

FIX = "decaf"
_CHANGING_FORCES = {"aveforce", "freeze", "lineforce", "planeforce", "rattle", "rigid", "setforce", "shake"}
_LAMMPS_ORDER = [0, 1, 2, 5, 4, 3]  # xx, yy, zz, xy, xz, yz


def attach(
    lmp: Any,
    model: Model | str | os.PathLike[str],
    elements: Sequence[str] | str,
    *,
    check_every: int = 100,
    threshold: Setting = "auto",
    doubtful: str | os.PathLike[str] | None = "doubtful.xyz",
    stop_above: float | None = None,
) -> "Attached":
    """Make ``model`` the potential of the session ``lmp``, whose box must exist. Call it on every rank.

    Args:
        model: A ``Model``, or the path of one or of a store. It learns nothing here.
        elements: The element of each of LAMMPS's atom types, in their order.
        check_every: The uncertainty is worked out every so many steps, or with 0 never.
        threshold: In eV/Å, as for ``DECAF``. A step is doubtful if an atom's ``forces_std`` is above it.
        doubtful: The file to which doubtful structures are added, for ``label``. ``None`` writes none.
        stop_above: The run ends early at a check that finds a ``forces_std`` above so many eV/Å.
    """
    if not isinstance(check_every, int | np.integer) or check_every < 0:
        raise ValueError(f"check_every must be a whole number of at least 0, got {check_every!r}")
    if stop_above is not None and not (stop_above > 0 and check_every):
        raise ValueError(f"stop_above must be a positive number, and needs checks: got {stop_above!r}")
    model, rule = usable_model(model), Threshold(threshold)
    numbers = _numbers_of_types(model, elements)
    _check_session(lmp, len(numbers))
    attached = Attached(lmp, model, numbers, int(check_every), rule, doubtful, stop_above)
    _set_up(lmp, attached.cutoff)
    lmp.set_fix_external_callback(FIX, attached.callback)
    return attached


class Attached:
    """A model in a session, with what its checks have found. The figures are the same on every rank."""

    def __init__(
        self,
        lmp: Any,
        model: Model,
        numbers: np.ndarray,
        check_every: int,
        threshold: Threshold,
        doubtful: str | os.PathLike[str] | None,
        stop_above: float | None,
    ) -> None:
        self._core = core_of(model)
        assert isinstance(self._core.regressor, SparseRegressor)
        self._lmp, self._regressor, self._comm = lmp, self._core.regressor, library.communicator(lmp)
        self._numbers, self._check_every, self._stop_above = np.r_[0, numbers], check_every, stop_above
        self._path = None if doubtful is None else Path(doubtful).expanduser().absolute()
        self._halo: Halo | None = None
        self._checked_step: int | None = None
        self._failures: list[BaseException] = []
        library.raise_after_commands(lmp, self._failures)
        if self._path and check_every and not os.access(self._path.parent, os.W_OK):
            raise ValueError(f"doubtful structures cannot be written to {self._path.parent}")
        self.cutoff = max(term.cutoff for term in self._regressor.surface.parts)
        """In Å: the width of the halo, without the skin."""
        self.threshold = threshold.in_force(self._core)
        self.largest_std = 0.0
        """The largest ``forces_std`` that a check has found, in eV/Å."""
        self.doubtful_steps: list[int] = []
        self.stopped = False
        """Whether a check has ended the run."""
        self.ends_process = False
        """Whether an error in a step ends the process at once, as it always does on several ranks."""

    def callback(self, _: object, step: int, n_own: int, ids: object, at: object, forces: np.ndarray) -> None:
        """What LAMMPS calls. It would take no notice of an exception, and go on with the old forces."""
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
        if not self._failures:
            self._failures.append(error if isinstance(error, KeyboardInterrupt) else RuntimeError(message))

    def _step(self, step: int, n_own: int, forces: np.ndarray) -> None:
        lmp = self._lmp
        _check_pair_style(lmp)
        ids, types, positions = (self._per_atom(name, n_own) for name in ("id", "type", "x"))
        halo = self._halo
        changed = halo is None or halo.n_own != n_own or not np.array_equal(halo.ids, ids)
        if halo is None or halo.total(np.array(int(changed))):
            halo = self._halo = Halo(self._comm, ids, n_own)
        scene = Domain(self._regressor.surface.descriptor, halo, positions, self._numbers[types])
        check = bool(self._check_every) and step % self._check_every == 0 and step != self._checked_step
        results = self._regressor.on_scene(scene, check)
        if not np.isfinite(results["forces"]).all():
            raise ValueError("the model's forces are not finite")

        # Every pair is seen from both of its atoms, unless a ghost is missing.
        graph = scene.graph_within(self.cutoff)
        unmatched = np.diff(graph.start) @ halo.row_ids.astype(np.int64) - halo.row_ids[graph.index].sum()
        sums = halo.total(np.r_[results["energy"], -results["stress"][_LAMMPS_ORDER], unmatched])
        if sums[7] and not _on_the_cutoff(halo, graph.vectors, self.cutoff):
            raise ValueError(
                f"LAMMPS's ghost atoms do not reach the model's {self.cutoff:g} Å. Use `neigh_modify every 1 "
                "delay 0 check yes`, and change neither pair_style nor comm_modify after attaching"
            )
        if n_own:
            forces[:] = results["forces"]
        lmp.fix_external_set_energy_global(FIX, sums[0])
        lmp.fix_external_set_virial_global(FIX, sums[1:7].tolist())
        library.set_per_atom(lmp, FIX, results["energies"], -results["stresses"][:, _LAMMPS_ORDER])
        if check:
            own = cell_of(lmp)
            own += Atoms(scene.atoms.numbers[:n_own], positions[:n_own] - own.get_celldisp().ravel())
            own.set_array("id", ids[:n_own])
            own.set_array("forces_std", self._core.calibration(results["forces_std"], own.numbers))
            self._check(step, own)

    def _check(self, step: int, own: Atoms) -> None:
        stds, self._checked_step = own.arrays["forces_std"], step
        mine = (stds.max(), own.positions[stds.argmax()]) if len(own) else (0.0, np.zeros(3))
        found = [mine] if self._comm is None else self._comm.allgather(mine)
        std, position = max(found, key=lambda pair: pair[0])
        self.largest_std = max(self.largest_std, float(std))
        stop = self._stop_above is not None and std > self._stop_above
        if std <= self.threshold and not stop:
            return
        self.doubtful_steps.append(step)
        if self._path:
            info = {"step": step, "largest_std": float(std)}
            write_doubt(self._path, self._comm, own, self._lmp.get_natoms(), position, info)
        if (len(self.doubtful_steps) == 1 or stop) and (self._comm is None or self._comm.rank == 0):
            where = f", and the structure is in {self._path}" if self._path else ""
            outcome = f"above {self._stop_above:g}, so the run stops" if stop else f"above {self.threshold:g}"
            warnings.warn(f"at step {step} forces_std is {std:.3g} eV/Å, {outcome}{where}", stacklevel=2)
        if stop:
            self.stopped = True
            self._lmp.force_timeout()

    def _per_atom(self, name: str, n_own: int) -> np.ndarray:
        count = n_own + self._lmp.extract_setting("nghost")
        if not count:
            return np.zeros((0, 3)) if name == "x" else np.zeros(0, np.int64)
        array = self._lmp.numpy.extract_atom(name, nelem=count)[:count]
        return array if name == "x" else array.astype(np.int64)


def usable_model(model: Model | str | os.PathLike[str]) -> Model:
    """The model, loaded, or a ``ValueError`` if LAMMPS cannot run on it."""
    if not isinstance(model, Model):
        model = Model.load(Path(model) / MODEL if Path(model).is_dir() else model)
    core_of(model).require_labels()
    if model.baseline is not None:
        raise ValueError(
            f"the model is a difference from the baseline {model.baseline}, which cannot run in LAMMPS: "
            "fit its labels again with no baseline"
        )
    if model.forces != "conservative":
        raise ValueError("the model has direct forces, and LAMMPS needs the conservative ones of the default")
    return model


def _numbers_of_types(model: Model, elements: Sequence[str] | str) -> np.ndarray:
    symbols = elements.replace(",", " ").split() if isinstance(elements, str) else list(elements)
    core = core_of(model)
    assert isinstance(core.regressor, SparseRegressor)
    known = core.regressor.surface.descriptor.elements
    for symbol in symbols:
        if atomic_numbers.get(symbol) not in known:
            raise ValueError(
                f"the model does not know the element {symbol!r}: it has {', '.join(model.elements)}"
            )
    if problem := core.stress_problem:
        warnings.warn(f"the pressure may be far off: {problem}", stacklevel=3)
    return np.array([atomic_numbers[symbol] for symbol in symbols], int)


def _check_session(lmp: Any, n_types: int) -> None:
    if (units := lmp.extract_global("units")) != "metal":
        raise ValueError(f"the model works in eV and Å, so LAMMPS needs `units metal`, not `units {units}`")
    if not lmp.extract_setting("box_exist"):
        raise ValueError("LAMMPS has no box yet: attach the model after read_data or create_box")
    if lmp.extract_setting("dimension") != 3:
        raise ValueError("the model needs `dimension 3`")
    if (count := lmp.extract_setting("ntypes")) != n_types:
        raise ValueError(f"LAMMPS has {count} atom type(s), and {n_types} element(s) are given")
    _check_pair_style(lmp)
    if early := sorted(style for style in library.fix_styles(lmp) if style.split("/")[0] in _CHANGING_FORCES):
        raise ValueError(f"fix {early[0]} would act before the model's forces exist: attach the model first")


def _check_pair_style(lmp: Any) -> None:
    if (style := lmp.extract_global("pair_style")) not in ("none", "zero"):
        raise ValueError(f"the model is the whole potential, so take `pair_style {style}` out of the input")


def _set_up(lmp: Any, cutoff: float) -> None:
    """A pair style that does nothing has LAMMPS keep ghosts out to its cutoff, and the skin beyond."""
    if lmp.has_id("fix", FIX):
        lmp.command(f"unfix {FIX}")
    lmp.command(f"pair_style zero {cutoff!r} nocoeff")
    lmp.command("pair_coeff * *")
    lmp.command(f"fix {FIX} all external pf/callback 1 1")
    lmp.command(f"fix_modify {FIX} energy yes virial yes")


def _on_the_cutoff(halo: Halo, vectors: np.ndarray, cutoff: float) -> bool:
    """Whether roundoff may have let a pair in from one side alone, where it has no energy anyway."""
    return bool(halo.total(np.array((np.linalg.norm(vectors, axis=1) > cutoff - 1e-9).sum())))
