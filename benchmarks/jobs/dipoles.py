"""Dipoles of water and of the Zundel ion: the first 500 structures to fit, the rest to test."""

import numpy as np
from ase.io import read
from peers.sets import data_folder

from ase_decaf import Model

CASES = {"monomer": ("Water", 0), "zundel": ("Zundel ion, H₅O₂⁺", 1)}  # title, charge


def measure(case, options):
    title, charge = CASES[case]
    size = 10 if options.quick else 500
    structures = read(data_folder(options, "data") / f"water_{case}_dipole.xyz.gz", slice(2 * size))
    for atoms in structures:
        atoms.info["charge"] = charge
    model, test = Model().fit(structures[:size]), structures[size:]
    true = np.array([atoms.get_dipole_moment() for atoms in test])
    error = np.array([model.predict(atoms, uncertainty=False)["dipole"] for atoms in test]) - true
    return {"title": title, "share": np.sqrt((error**2).mean() / true.var(axis=0).mean())}
