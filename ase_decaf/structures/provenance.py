"""Where a label came from, and whether two labels came from the same level of theory."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal, NotRequired, TypedDict

from ase import Atoms

Identity = TypedDict(
    "Identity",
    {
        "class": str,
        "settings": dict[str, Any],
        "charge": NotRequired[float],
        "spin": NotRequired[float],
        "partial": NotRequired[bool],
        "as_partial": NotRequired[dict[str, Any]],
        "as_read": NotRequired[dict[str, Any]],
    },
)
"""A reference calculator as JSON values: its class, its level of theory, and the state if it fixes one.

A store of format 1 saw less of some calculators, and its identity is marked ``partial``. To be compared with
such a one, an identity has in ``as_partial`` what that format would have seen of it, where that differs.

Some codes read more than their calculator's settings show, such as an INCAR. All of it is in ``as_read``,
which decides between two identities that both have it. Older records do not.
"""

Energy = Literal["energy", "free_energy"]
"""ASE's names for the energy extrapolated to no smearing, and for the one whose gradient the forces are."""

ORIGIN = "decaf_origin"
"""The entry of ``info`` with which an ``Origin`` travels on a structure."""

OVERRULE = "If you know that the two are the same, give --same-reference (in Python, same_reference=True)"


@dataclass(frozen=True)
class Origin:
    """What is known of the calculation behind a label. ``None`` agrees with anything."""

    reference: Identity | None = None
    spin: float | None = None
    energy: Energy | None = None  # Which of the two the label's energy is, where they may differ.

    def stamp(self, atoms: Atoms, energy: float | None) -> None:
        """Note it on a labelled structure. The energy shows later whether the values are still these."""
        if self != Origin():
            atoms.info[ORIGIN] = json.dumps(asdict(self) | {"of": energy})

    @classmethod
    def stamped_on(cls, atoms: Atoms, energies: list[float]) -> "Origin":
        """What ``stamp`` noted, unless the structure has had other ``energies`` computed since."""
        try:
            noted = dict(json.loads(atoms.info[ORIGIN]))
            energy = noted.pop("of")
            current = energy is None or not energies or any(abs(x - energy) < 1e-6 for x in energies)
            return cls(**noted) if current else cls()
        except (KeyError, TypeError, ValueError):
            return cls()


def describe(identity: Mapping[str, Any]) -> str:
    """One line for a person, such as ``TBLite(method='GFN1-xTB', charge=1)``."""
    shown = dict(identity.get("settings", {}))
    parts = [describe(part) for part in shown.pop("parts", [])]
    if not parts:
        shown |= {key: identity[key] for key in ("charge", "spin") if identity.get(key)}
    return f"{identity['class']}({', '.join(parts + [f'{key}={value!r}' for key, value in shown.items()])})"


def other_theory(known: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """``None`` if two references have one level of theory, or else "A, not B". The state is not compared."""
    if known.get("partial") or now.get("partial"):
        known, now = known.get("as_partial", known), now.get("as_partial", now)
    elif "as_read" in known and "as_read" in now:
        known, now = known["as_read"], now["as_read"]
    differences = list(_differences(_theory(known), _theory(now), ""))
    if not differences:
        return None
    both = f"{describe(known)}, not {describe(now)}"
    if known["class"] != now["class"] or len(both) < 160:
        return both
    was, new = (", ".join(f"{entry[0]}={entry[side]!r}" for entry in differences) for side in (1, 2))
    return f"{known['class']} with {was}, not {new}"


def _theory(identity: Mapping[str, Any]) -> dict[str, Any]:
    theory = {"class": identity["class"]} | identity.get("settings", {})
    if "parts" in theory:
        theory["parts"] = {f"{index + 1}": _theory(part) for index, part in enumerate(theory["parts"])}
    return theory


def _differences(known: Any, now: Any, name: str) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(known, dict) and isinstance(now, dict):
        known, now = ({key.lower(): value for key, value in side.items()} for side in (known, now))
        for key in known | now:
            if key in known and key in now:
                yield from _differences(known[key], now[key], f"{name}.{key}".lstrip("."))
            elif key != "parts":  # A wrapper may make the calculator inside it only when it first runs.
                yield f"{name}.{key}".lstrip("."), known.get(key, "unset"), now.get(key, "unset")
    elif known != now and not (isinstance(known, str) and known.lower() == str(now).lower()):
        yield name, known, now
