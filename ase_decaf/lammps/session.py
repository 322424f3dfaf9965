"""A session of LAMMPS with the model in it. Each command gets the model's true forces, or is refused.

Before a command that needs forces, the session's state is examined. After it, the model's calls are counted.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from ase_decaf.lammps import library, refusals
from ase_decaf.lammps.library import send
from ase_decaf.lammps.potential import Attached
from ase_decaf.lammps.refusals import FIX
from ase_decaf.lammps.script import Command, Reader, Run
from ase_decaf.lammps.teacher import Teacher
from ase_decaf.lammps.watcher import Watcher
from ase_decaf.model.lost import ModelLost

# Any other of LAMMPS's command styles is taken to need forces, so that a new one is watched too.
_WITHOUT_FORCES = {
    *("angle_write", "balance", "change_box", "create_atoms", "create_bonds", "create_box", "delete_atoms"),
    *("delete_bonds", "dihedral_write", "displace_atoms", "fitpod", "geturl", "group2ndx", "info", "kim"),
    *("ndx2group", "plugin", "read_data", "read_dump", "read_restart", "region2vmd", "replicate", "set"),
    *("reset_atom_ids", "reset_ids", "reset_mol_ids", "box", "velocity", "write_coeff", "write_data"),
    *("write_dump", "write_restart"),
}
_WORTH_A_CHECK = 20  # steps of a run whose end is checked. A loop of shorter ones would be slowed too much.
_MOST_MINIMIZATIONS = 20  # One that has called the reference is made again, on the model as it then is.
_STATIC = {"dynamical_matrix", "minimize", "neb", "rerun", "third_order"}
"""The commands that need forces and take no time steps, so that `run_style` does not matter to them."""


class _Stopped(Exception):
    """A check has stopped the run, and the script asks for forces again."""


class Session:
    """Takes over the methods by which ``lmp`` is given commands."""

    def __init__(self, lmp: Any) -> None:
        self.lmp, self.comm = lmp, library.communicator(lmp)
        self.model: Attached | None = None
        self._styles: set[tuple[str, str]] | None = None  # of the fixes and computes, once they have passed
        self._last_structure: object = None  # as the last command that needed forces left it
        self._tallies_atoms = False
        reader = Reader(lmp, self.comm, self._execute)

        def read(how: Callable[[Any], None], source: Any) -> None:
            with suppress(_Stopped):
                if source:
                    how(source.decode() if isinstance(source, bytes) else source)

        lmp.command = lambda cmd: read(reader.line, cmd)
        lmp.commands_list = lambda cmdlist: read(reader.string, "\n".join(cmdlist))
        lmp.commands_string = lambda multicmd: read(reader.string, multicmd)
        lmp.file = lambda path: read(reader.file, path)
        lmp.close = partial(self._close, lmp.close)
        lmp.decaf_session = self

    @staticmethod
    def of(lmp: Any) -> "Session":
        return getattr(lmp, "decaf_session", None) or Session(lmp)

    def install(self, model: Attached) -> None:
        """A pair style that does nothing has LAMMPS keep ghosts out to its cutoff, and the skin beyond."""
        lmp = self.lmp
        refusals.check_session(lmp, model.n_types, library.styles(lmp, self.comm, "fix"))
        if self.model and self.model.stopped:
            send(lmp, "timer timeout off")
        send(lmp, f"pair_style zero {model.cutoff!r} nocoeff")
        send(lmp, "pair_coeff * *")
        send(lmp, f"fix {FIX} all external pf/callback 1 1")  # It keeps the place of an earlier model's.
        send(lmp, f"fix_modify {FIX} energy yes virial yes")
        lmp.set_fix_external_callback(FIX, model.callback)
        self.model, self._styles, self._last_structure, self._tallies_atoms = model, None, None, False
        model.compares_pairs = True

    def _close(self, close_lammps: Callable[[], None]) -> None:
        if self.model:
            self.model.close()
        close_lammps()

    def _execute(self, command: Command) -> None:
        name, model = command.words[0], self.model
        if model and self._needs_forces(name):
            if isinstance(model.keeper, Teacher) and self.lmp.has_id("fix", FIX):
                return self._while_learning(command, model, model.keeper)
            return self._with_forces(command, model)
        if self._is_for_the_model():
            refusals.check_command(command.words, model.cutoff if model else 0.0)
        if name in ("compute", "fix", "uncompute", "unfix") or name.startswith("pair_"):
            self._styles = None
        if model and name in ("pair_style", "pair_coeff"):
            model.compares_pairs = True
        self._send(command.text)

    def _needs_forces(self, name: str) -> bool:
        return name not in _WITHOUT_FORCES and self.lmp.has_style("command", name)

    def _is_for_the_model(self) -> bool:
        return bool(self.lmp.has_id("fix", FIX))

    def _while_learning(self, command: Command, model: Attached, teacher: Teacher) -> None:
        """Each label moves the surface a little. That would end a minimization, and spoil a difference."""
        name = command.words[0]
        if name in ("dynamical_matrix", "third_order"):
            self._with_forces(Command.of("run 0 post no"), model)
            teacher.is_held = True
        try:
            for _ in range(_MOST_MINIMIZATIONS if name == "minimize" else 1):
                before = teacher.status.calls
                self._with_forces(command, model)
                if teacher.status.calls == before:
                    break
        finally:
            teacher.is_held = False

    def _with_forces(self, command: Command, model: Attached) -> None:
        lmp, name = self.lmp, command.words[0]
        if not lmp.has_id("fix", FIX):
            return self._without_the_model(command)
        if model.stopped and lmp.eval("is_timeout()"):
            warnings.warn(f"a check has stopped the run, so the input ends before `{name}`", stacklevel=2)
            raise _Stopped
        first = lmp.extract_global("ntimestep")
        run = Run.of(command, first)
        if (run.steps if run else name not in _STATIC) and lmp.extract_global("respa_levels"):
            raise RuntimeError("`run_style respa` never calls the model: use `run_style verlet`")
        text = self._prepared(command, run, model)
        before, self._last_structure = model.calls, None
        self._send(text)
        if lost := model.lost:
            model.lost, model.stopped = None, False
            send(lmp, "timer timeout off")
            raise lost
        self._last_structure = library.structure_of(lmp)
        needed = lmp.extract_global("ntimestep") - first + run.wants("pre") if run else 1
        if model.calls - before < needed and not lmp.eval("is_timeout()"):
            raise RuntimeError(
                f"LAMMPS did not call the model at every step of `{' '.join(command.words)}`, "
                "so its results are wrong"
            )

    def _prepared(self, command: Command, run: Run | None, model: Attached) -> str:
        """Make LAMMPS and the model ready for the command, and give it as it is to be sent."""
        name, new_fixes = command.words[0], self._styles is None or self._last_structure is None
        styles = self._checked_styles()
        changed = self._on_any_rank(library.structure_of(self.lmp) != self._last_structure)
        single = run is not None and run.steps == 0
        end = (
            self.lmp.extract_global("ntimestep") + run.steps if run and run.steps >= _WORTH_A_CHECK else None
        )
        model.expect(new_fixes=new_fixes)
        if isinstance(model.keeper, Watcher):
            model.keeper.expect(new_structure=changed or name == "rerun", single=single, end=end)

        # A minimization tallies a fix's energy by atom only if the last step of dynamics did.
        tallies = name in ("minimize", "neb") and ("compute", "pe/atom") in styles
        if tallies and not self._tallies_atoms:
            self._send("run 0 post no")
        self._tallies_atoms = tallies

        # `pre no` starts from the old forces. With no step they are reported, and any other fix may use them.
        if run and not run.wants("pre") and not run.every:
            uses_them = single or sum(kind == "fix" for kind, _ in styles) > 1
            if new_fixes or (changed and uses_them):
                return run.alone(pre="yes").text
        return command.text

    def _without_the_model(self, command: Command) -> None:
        """After `clear` or `unfix`, the session may go on with another potential, but not with none."""
        lmp = self.lmp
        others = library.styles(lmp, self.comm, "fix").values()
        if lmp.extract_global("pair_style") in ("none", "zero") and "external" not in others:
            raise RuntimeError(
                f"`{command.words[0]}` would have no forces, since `clear` or `unfix {FIX}` has taken the "
                "model away: attach it again"
            )
        self._send(command.text)

    def _checked_styles(self) -> set[tuple[str, str]]:
        if self._styles is None:
            lmp = self.lmp
            found = {(k, s) for k in ("fix", "compute") for s in library.styles(lmp, self.comm, k).values()}
            for kind, style in sorted(found):
                refusals.check_style(kind, style)
            if self.model and isinstance(self.model.keeper, Teacher):
                refusals.check_learning(found)
            refusals.check_barostats(found, self.model.keeper.status.stress_problem if self.model else None)
            if found & {("fix", "gcmc"), ("fix", "widom")}:
                # Their trials would ask the pair style alone. A tail correction, here zero, has them use
                # `full_energy` whether or not they were given that keyword.
                send(lmp, "pair_modify tail yes")
            self._styles = found
        return self._styles

    def _send(self, text: str) -> None:
        try:
            send(self.lmp, text)
        finally:
            if self.model and (failure := self.model.failure):
                self.model.failure = None
                send(self.lmp, "timer timeout off")  # The model has ended the run by a timeout.
                raise failure from None

    def _on_any_rank(self, true: bool) -> bool:
        return true if self.comm is None else bool(self.comm.allreduce(true))


class _Script(Session):
    """A session that attaches the model itself, before each first command that needs it.

    It cannot come sooner, since LAMMPS does not replicate a structure that has the model's fix.
    """

    def __init__(self, lmp: Any, attach: Callable[[], Attached]) -> None:
        super().__init__(lmp)
        self._attach = attach

    def _execute(self, command: Command) -> None:
        words, lmp = command.words, self.lmp
        if words[:2] == ["pair_style", "zero"] or words == ["pair_coeff", "*", "*"]:
            return
        if words[0] in ("pair_style", "pair_coeff") or words == ["unfix", FIX]:
            raise ValueError(f"take `{' '.join(words)}` out of the script: the model is the whole potential")
        if self._needs_the_model(words) and lmp.extract_setting("box_exist") and not lmp.has_id("fix", FIX):
            if not self.model:
                self._attach().ends_process = True
            elif self.model.stopped:
                raise _Stopped
            else:
                self.install(self.model)
        super()._execute(command)

    def _needs_the_model(self, words: list[str]) -> bool:
        return (
            words[0] in ("fix", "pair_modify", "python")
            or words[:2] in (["delete_atoms", "overlap"], ["create_bonds", "many"])
            or self._needs_forces(words[0])
        )

    def _is_for_the_model(self) -> bool:
        return True


def run_script(lmp: Any, path: Path, attach: Callable[[], Attached]) -> Attached:
    """Run an ordinary input script, which knows nothing of the model. If that is ``lost``, it ends there."""
    session = _Script(lmp, attach)
    try:
        lmp.file(path)
    except ModelLost as lost:
        assert session.model is not None
        session.model.lost = lost
    except Exception as error:
        if type(error).__name__ in ("Exception", "MPIAbortException"):  # as LAMMPS raises its errors
            raise RuntimeError(f"LAMMPS: {str(error).removeprefix('ERROR: ')}") from None
        raise
    return session.model or attach()
