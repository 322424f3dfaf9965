"""CIF and SHELX files. They can describe disorder, which one list of atoms cannot hold."""

import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import get_distances
from ase.io.cif import CIFBlock, parse_cif

from ase_decaf.files.elements import symbol_of_name
from ase_decaf.files.entry import Entry
from ase_decaf.files.parsing import split_jobs
from ase_decaf.files.through_ase import explained, read_text

_REMEDY = "make an ordered cell from it, with one whole atom on each site"


def check_ordered(atoms: Atoms) -> None:
    """Refuse partial occupancies. ASE notes them, and hands over the commonest element alone."""
    sites = atoms.info.get("occupancy")
    shares: list[dict[str, Any]] = list(sites.values()) if isinstance(sites, dict) else []
    for key in {"occupancy", "occupancies"} & set(atoms.arrays):
        # Many programs write 0 for every atom, or use the column for something else.
        if ((column := atoms.arrays[key]) >= 0).all() and column.max() <= 1:
            shares += [{name: share} for name, share in zip(atoms.symbols, column, strict=True) if share]
    for site in shares:
        known = {name: share for name, share in site.items() if not isinstance(share, str)}
        if len(site) > 1 or any(share < 0.99 for share in known.values()):
            held = " and ".join(f"{share:g} {name}" for name, share in known.items())
            raise ValueError(f"it is disordered, with a site whose occupancy is {held}: {_REMEDY}")


def read_cif(text: str) -> Iterator[Entry]:
    with warnings.catch_warnings(), explained():
        warnings.filterwarnings("error", "Wrong number")  # ASE would go on without that row.
        blocks = list(parse_cif(io.BytesIO(text.encode("latin-1", "replace"))))
    for block in blocks:
        if any(key.startswith(("_atom_site_fract", "_atom_site_cartn")) for key in block):
            yield Entry(_crystal(block))


def _crystal(block: CIFBlock) -> Atoms:
    tags = dict(block)
    # ASE would take FE for fluorine, and CL1 for carbon.
    if isinstance(stated := tags.get("_atom_site_type_symbol"), list):
        tags["_atom_site_type_symbol"] = [str(name).capitalize() for name in stated]
    elif isinstance(labels := tags.get("_atom_site_label"), list):
        names = [str(label) for label in labels]
        tags["_atom_site_type_symbol"] = ["D" if re.match(r"D\d*$", n) else symbol_of_name(n) for n in names]
    block = CIFBlock(block.name, tags)
    with warnings.catch_warnings(), explained():
        warnings.filterwarnings("ignore", "scaled_positions .* are equivalent")
        sites, atoms = block.get_unsymmetrized_structure(), block.get_atoms()
    check_ordered(atoms)
    if atoms.pbc.all():
        for site in sites:
            own = atoms.positions[atoms.numbers == site.number]
            if not len(own) or get_distances(site.position, own, atoms.cell, True)[1].min() > 0.1:
                raise ValueError(f"it is disordered, with {site.symbol} on another element's site: {_REMEDY}")
    return atoms


def read_res(text: str) -> Iterator[Entry]:
    """AIRSS's files, which list every atom. ASE ignores the symmetry and occupancies that others have."""
    for record in split_jobs("^TITL", text):
        if re.search(r"^SYMM|^LATT +(?!-1\b)", record, re.MULTILINE):
            raise ValueError("it holds only an asymmetric unit, which ASE does not expand: save it as CIF")
        (atoms,) = read_text(record, "res")
        shares = re.findall(
            r"^\w+ +\d+(?: +-?[\d.]+){3} +([\d.]+)", record.partition("SFAC")[2], re.MULTILINE
        )
        if len(shares) == len(atoms):
            atoms.arrays["occupancy"] = np.array(shares, dtype=float) % 10  # 10 is added to hold it fixed.
        pressed = atoms.info.get("pressure") and "energy" in atoms.info
        yield Entry(
            atoms, "its energy is an enthalpy, as it was computed under pressure" if pressed else None
        )
