"""``store.json``: what a store's labels were made with, and the rules that new ones must keep."""

import json
import os
from pathlib import Path
from typing import Any

from ase import Atoms

from ase_decaf.references.identity import from_format_1
from ase_decaf.structures.provenance import OVERRULE, Energy, Identity, Origin, other_theory
from ase_decaf.structures.state import parity_problem, stated_charge, stated_spin

FORMAT = 3
HEADER = "store.json"

Header = dict[str, Any]
"""``format``, and once they are known ``reference``, ``energy``, ``charge`` and ``spins``."""


def read_header(path: str | os.PathLike[str]) -> Header:
    """What a store records of itself. The ``reference`` of an older format is given in today's form."""
    file = Path(path) / HEADER
    if not file.exists():
        return {"format": FORMAT}
    try:
        header = dict(json.loads(file.read_bytes()))
        newer = header["format"] > FORMAT
        if header["format"] == 1 and "reference" in header:
            header["reference"] = from_format_1(header["reference"])
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{file} is damaged: delete it, and the store goes on with its labels") from None
    if newer:
        raise ValueError(
            f"the store {path} has format {header['format']}, which is newer than this version of "
            f"ase-decaf reads ({FORMAT}): upgrade ase-decaf"
        )
    return header


def energy_of(header: Header, labels: list[Atoms]) -> Energy:
    """Which energy the store's model learns. Labels from before format 2 have no free energy."""
    begun_without = bool(labels) and not any("free_energy" in atoms.calc.results for atoms in labels)
    return header.get("energy", "energy" if begun_without else "free_energy")


def with_reference(header: Header, identity: Identity, same: bool, store: Path) -> Header:
    """The header as the store goes on with this reference, or a ``ValueError`` if its labels have another."""
    known = header.get("reference", identity)
    if not same and (other := other_theory(known, identity)):
        raise _mixed(store, f"the reference {other}", f". {OVERRULE}")
    header = header | {"reference": identity}
    if known.get("partial"):  # It missed a state that was set among the parameters, and recorded 0 for it.
        unseen = identity.keys() - identity.get("as_partial", identity).keys()
        header |= {"charge": identity["charge"]} if "charge" in unseen else {}
        header |= (
            {"spins": dict.fromkeys(header.get("spins", {}), identity["spin"])} if "spin" in unseen else {}
        )
    state = {"charge": header.get("charge")} | known
    for key in ("charge", "spin"):
        if key in identity and state.get(key) not in (None, identity[key]):
            raise _mixed(store, f"{key} {state[key]:g}, not {identity[key]:g}")
    return header


def with_state(header: Header, atoms: Atoms, strict: bool, store: Path) -> Header:
    """The header with this structure's charge and spin. If ``strict``, others than its own are an error.

    A store has one charge. It has one spin for each formula, as a larger magnet has more.
    """
    reference, spins, formula = (
        header.get("reference", {}),
        header.get("spins", {}),
        atoms.get_chemical_formula(),
    )
    charge = stated_charge(atoms)
    charge = reference.get("charge", 0.0) if charge is None else charge
    spin = reference.get("spin", stated_spin(atoms))
    if not strict:
        return header | {"charge": charge, "spins": spins | {formula: spin}}
    for name, known, now in ("charge", header.get("charge"), charge), ("spin", spins.get(formula), spin):
        if known is not None and abs(known - now) > 1e-3:
            raise _mixed(store, f"{name} {known:g}, not {now:g}")
    return {**header, "charge": header.get("charge", charge), "spins": {formula: spin} | spins}


def with_origin(header: Header, energy: Energy, labelled: Atoms) -> Atoms:
    """A label of the store, which now says where it came from and has the store's charge."""
    if header.get("charge") and stated_charge(labelled) is None:
        labelled.info["charge"] = header["charge"]
    results, spin = labelled.calc.results, header.get("spins", {}).get(labelled.get_chemical_formula())
    if spin is not None and spin == labelled.info.get("spin") and parity_problem(labelled):
        spin -= 1
    kind = energy if energy == "energy" or "free_energy" in results else None
    Origin(header.get("reference"), spin, kind).stamp(
        labelled, results.get("free_energy", results.get("energy"))
    )
    return labelled


def _mixed(store: Path, what: str, more: str = "") -> ValueError:
    return ValueError(
        f"the labels in the store {store} were made with {what}; "
        f"mixed labels would spoil the model, so use another store{more}"
    )
