"""An ordinary input script of LAMMPS, with the model attached before the first command that needs it."""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ase_decaf.lammps.potential import Attached

_REFUSED = {
    "clear": "it would take the model away",
    "pair_style": "the model is the whole potential",
    "pair_coeff": "the model is the whole potential",
}
# It cannot come sooner, since LAMMPS does not replicate a structure that has the model's fix.
_AFTER_THE_MODEL = ("fix", "run", "minimize", "rerun", "label", "jump", "if", "python", "dynamical_matrix")


def run_script(lmp: Any, path: Path, attach: Callable[[], Attached]) -> Attached:
    """Up to there it is read line by line. LAMMPS reads the rest as a file, so that loops work in it."""
    lines = _commands(path)
    try:
        while lines and not (lines[0].split()[0] in _AFTER_THE_MODEL and lmp.extract_setting("box_exist")):
            line = lines.pop(0)
            name, *words = line.split()
            if name == "include" and len(words) == 1:
                lines[:0] = _commands(Path(lmp.expand(words[0]).strip("\"'")))
            elif name in ("jump", "label") or (name == "if" and re.search(r"\b(jump|run|minimize)\b", line)):
                raise ValueError(f"{path} must make its box before `{line}`")
            else:
                lmp.command(line)
        handle = attach()
        handle.ends_process = True  # LAMMPS would go on with the rest of the file.
        with tempfile.TemporaryDirectory(prefix="ase-decaf-") as folder:
            Path(folder, "in").write_text("\n".join([*lines, ""]), encoding="utf-8")
            lmp.file(str(Path(folder, "in")))
    except Exception as error:
        if type(error).__name__ in ("Exception", "MPIAbortException"):  # as LAMMPS raises its errors
            raise RuntimeError(f"LAMMPS: {str(error).removeprefix('ERROR: ')}") from None
        raise
    return handle


def _commands(path: Path) -> list[str]:
    """Each on one line, without comments, and checked. A `pair_style zero` is left to the model's own."""
    text = re.sub(r"&[ \t]*\n", "", path.read_text(encoding="utf-8-sig", errors="replace"))
    commands: list[str] = []
    for command in re.findall(r'(?:"""[\s\S]*?"""|[^\n])+', text):
        words = command.split("#")[0].split()
        if not words or words[:2] == ["pair_style", "zero"] or words == ["pair_coeff", "*", "*"]:
            continue
        if words[0] == "clear" and not commands:
            continue
        if words[0] in _REFUSED:
            raise ValueError(f"take `{' '.join(words)}` out of {path}: {_REFUSED[words[0]]}")
        commands.append(command.strip())
    return commands
