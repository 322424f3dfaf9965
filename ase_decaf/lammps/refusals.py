"""What in LAMMPS would miss the model's energy or forces, and is therefore refused.

The model is a `fix external`, so LAMMPS calls it after the pair style and in the order of the fixes.
Whatever asks the pair style alone gets zero from it, and whatever comes earlier finds no forces yet.
"""

import re
import warnings
from typing import Any

FIX = "decaf"

_PAIR_STYLE_ALONE = "it takes its energies from the pair style alone, where it would find zero"
_REFUSED_STYLES = {
    r"fix sgcmc": f"{_PAIR_STYLE_ALONE}. Use `fix atom/swap` with `semi-grand yes`",
    r"compute (heat/flux$|centroid/stress/atom)": (
        "the heat flux of a many-body model needs each atom's centroid stress, which LAMMPS cannot take from "
        "it. For a thermal conductivity, use `fix thermal/conductivity` or `fix ehex`"
    ),
    r"fix hmc": "after a rejected move it would report the energy of that move",
    r"fix (bond/swap|numdiff)": _PAIR_STYLE_ALONE,
    r"compute (born/matrix|fabric|fep|group/group|pair$|ti$|.*/tally)": _PAIR_STYLE_ALONE,
    r"compute (pressure|stress)/(cartesian|cylinder|mop|spherical)": _PAIR_STYLE_ALONE,
}
_BAROSTATS = re.compile(r"(rigid/|tg)?np[th]|box/relax|deform/pressure|msst|nphug|press/|qbmsst")
_NEEDING_FORCES = re.compile(
    r"alchemy|aveforce|damping/cundall|flow/gauss|freeze|grem|lineforce|msst|neb|nphug|pafi|planeforce"
    r"|pimd|poems|press/langevin|rattle|rigid|setforce|shake|store/force|ti/spring"
)
_MONTE_CARLO = re.compile(r".*/swap|charge/regulation|gcmc|gemc|widom")
_RECORDING = re.compile(r"ave/|dt/reset|print|store/state|vector")
_WITH_PARTS = {"pe": 0, "pe/atom": 0, "pressure": 1, "stress/atom": 1}
"""The computes that can be told which parts to add up, and how many arguments come before those."""


def check_session(lmp: Any, n_types: int | None, fixes: dict[str, str]) -> None:
    """Before the model is attached. ``fixes`` has the style of each by its ID, in their order."""
    if (units := lmp.extract_global("units")) != "metal":
        raise ValueError(f"the model works in eV and Å, so LAMMPS needs `units metal`, not `units {units}`")
    if not lmp.extract_setting("box_exist"):
        raise ValueError("LAMMPS has no box yet: attach the model after read_data or create_box")
    if lmp.extract_setting("dimension") != 3:
        raise ValueError("the model needs `dimension 3`")
    if n_types not in (None, count := lmp.extract_setting("ntypes")):
        raise ValueError(f"LAMMPS has {count} atom type(s), and {n_types} element(s) are given")
    check_pair_style(lmp, "none", "zero")
    for name, style in fixes.items():
        if name == FIX:
            break
        if _NEEDING_FORCES.match(style):
            raise ValueError(f"fix {style} would act before the model's forces exist: attach the model first")
        if _RECORDING.match(style):
            warnings.warn(
                f"fix {style} comes before the model, so on the first step of a run it sees none of the "
                "model's energy, forces or pressure. If it needs those, attach the model first",
                stacklevel=4,
            )


def check_pair_style(lmp: Any, *allowed: str) -> None:
    if (style := lmp.extract_global("pair_style")) not in allowed:
        raise ValueError(f"the model is the whole potential, so take `pair_style {style}` out of the input")


def check_style(kind: str, style: str) -> None:
    """Of a fix or a compute that exists when a run begins."""
    for pattern, reason in _REFUSED_STYLES.items():
        if re.match(pattern, f"{kind} {style}"):
            raise RuntimeError(f"`{kind} {style}` cannot be used with the model: {reason}")


def check_learning(styles: set[tuple[str, str]]) -> None:
    """For a model that changes as the run goes."""
    for kind, style in sorted(styles):
        if kind == "fix" and _MONTE_CARLO.match(style):
            raise RuntimeError(
                f"`fix {style}` compares the energies of trials, which needs a model that stays as it is. "
                "Learn in a run without it, and then give the store as --model with no --reference"
            )


def check_barostats(styles: set[tuple[str, str]], problem: str | None) -> None:
    """``problem`` is why the model has no stress, if it has none."""
    for kind, style in sorted(styles):
        if problem and kind == "fix" and _BAROSTATS.match(style):
            raise RuntimeError(f"`fix {style}` needs the pressure, but {problem}")


def check_command(words: list[str], cutoff: float) -> None:
    """For what only a command's arguments show. ``cutoff`` is the model's."""
    match words:
        case ["neigh_modify", *rest] if re.search(r"exclude (?!none)|include (?!all\b)", " ".join(rest)):
            reason = "the model sees every atom, and cannot leave out pairs"
        case ["comm_modify", *rest] if "group" in rest:
            reason = "the model needs the ghosts of all atoms"
        case ["fix_modify", name, *rest] if name == FIX and {"no", "off", "false", "0"} & set(rest):
            reason = "the model's energy and pressure must count"
        case ["pair_style", "zero", reach, *_] if re.fullmatch(r"\d*\.?\d+", reach) and float(reach) < cutoff:
            reason = f"the model needs ghost atoms out to {cutoff:g} Å"
        case ["compute", _, _, style, *rest] if style in _WITH_PARTS:
            parts = set(rest[_WITH_PARTS[style] :])
            if "pair" not in parts or parts & {"fix", "virial"}:
                return
            reason = "LAMMPS counts the model as a fix, so add the keyword `fix`"
        case _ if _asks_for_pairs(words):
            reason = "the model's energy is not a sum over pairs"
        case _:
            return _warn_of_pair_energy(words)
    raise RuntimeError(f"`{' '.join(words)}` cannot be used with the model: {reason}")


def _warn_of_pair_energy(words: list[str]) -> None:
    """These are only shown, as a rule, so they are no reason to refuse a run."""
    if words[0] in ("fix", "print", "thermo_style", "variable") and (
        found := re.search(r"(?<![\w{./])(epair|evdwl)(?![\w./])", " ".join(words[1:]))
    ):
        warnings.warn(f"`{found.group()}` is zero with the model, whose energy is in `pe`", stacklevel=2)


def _asks_for_pairs(words: list[str]) -> bool:
    match words:
        case ["compute", _, _, "pair/local", *rest]:
            return bool({"eng", "force", "fx", "fy", "fz"} & set(rest))
        case ["compute", _, _, "hma", *rest]:
            return "cv" in rest
    return words[0] == "pair_write"
