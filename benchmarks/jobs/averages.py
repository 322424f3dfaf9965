"""The averages that ``md`` prints, beside those of a long run on the reference itself."""

import pickle
import tempfile

import numpy as np
from ase.calculators.emt import EMT

from ase_decaf import DECAF, Fingerprint, Model
from ase_decaf.workflows import md
from jobs.materials import MATERIALS, prepared

CASES = list(MATERIALS)
LEARNED = [*CASES, "melt-short-sighted"]
SHORT_CUTOFF = 3.2  # Å, which spoils the model on purpose, so that its share is the larger one
SEEDS, LENGTHS, LONG = 20, (1000, 2000, 4000, 8000), 200_000  # steps
LEARNED_SEEDS, LEARNED_STEPS = 5, 6000


def direct(case, seed):
    """ASAP has EMT in C++, which is eight times as quick as ASE's."""
    from asap3 import EMT as Compiled

    atoms = prepared(case, seed)
    if isinstance(atoms.calc, EMT):
        atoms.calc = Compiled()
    return atoms


def run(atoms, case, steps, seed, folder, **settings):
    usual = MATERIALS[case][2] | {"ensemble": "npt", "interval": 5}
    return md(atoms, steps=steps, seed=seed, output=folder, **usual | settings)


def printed(material):
    """Each number that has been printed, with its error, by name."""
    found = {"density": material.density, "enthalpy": material.enthalpy, **material.lattice}
    found["diffusion"] = next(iter(material.diffusion.values()), None)
    return {name: pair for name, pair in found.items() if pair}


def truth(case, options):
    """The numbers of the long run, and a structure from its end that has its mean density."""
    path = options.cache / f"long-{case}.pickle"
    if not path.exists():
        atoms = direct(case, 100)
        with tempfile.TemporaryDirectory() as folder:
            found = run(atoms, case, 6000 if options.quick else LONG, 100, folder, interval=20)
            volume = found.log["volume_A3"][2000:].mean()
        atoms.set_cell(atoms.cell * (volume / atoms.get_volume()) ** (1 / 3), scale_atoms=True)
        path.write_bytes(pickle.dumps((printed(found.material), atoms.copy())))
    return pickle.loads(path.read_bytes())


def measure(case, options):
    """Each run is extended from one length to the next."""
    true, settled = truth(case, options)
    lengths, volumes = LENGTHS[:2] if options.quick else LENGTHS, []
    scores = {steps: [] for steps in lengths}
    for seed in range(2 if options.quick else SEEDS):
        atoms = direct(case, seed)
        with tempfile.TemporaryDirectory() as folder:
            for steps in lengths:
                result = run(atoms, case, steps, seed, folder)
                scores[steps] += [
                    (x - true[name][0]) / dx for name, (x, dx) in printed(result.material).items()
                ]
        volumes.append(result.log["volume_A3"])
    picoseconds = MATERIALS[case][2]["timestep"] / 1000
    volumes = np.array(volumes) - settled.get_volume()
    unsettled = np.abs(volumes.mean(axis=0)) > volumes[:, 1000:].std()
    return {
        "truth": true,
        "settling_ps": picoseconds * np.flatnonzero(unsettled[:1000]).max(initial=0),
        "possible": len(true) * len(volumes),
        "lengths": [
            {"ps": steps * picoseconds, "printed": len(z), "within": int(np.sum(np.abs(z) < 2))}
            | {"rms": np.sqrt(np.mean(np.square(z))) if z else None}
            for steps, z in scores.items()
        ],
        "thermostat": thermostat(case, settled, options) if "diffusion" in true else None,
    }


def thermostat(case, settled, options):
    """Diffusion in NVT, and in NVE from the mean energy of that run, at the same volume."""
    atoms, steps = settled.copy(), 6000 if options.quick else 60_000
    atoms.calc = direct(case, 0).calc
    with tempfile.TemporaryDirectory() as folder:
        held = run(atoms, case, steps, 0, f"{folder}/nvt", ensemble="nvt", pressure=1.0, interval=10)
        kinetic = np.mean(held.log["potential_eV"] + held.log["kinetic_eV"]) - atoms.get_potential_energy()
        atoms.set_momenta(atoms.get_momenta() * np.sqrt(kinetic / atoms.get_kinetic_energy()))
        settings = {"ensemble": "nve", "pressure": 1.0, "interval": 10, "temperature": None}
        free = run(atoms, case, steps, 0, f"{folder}/nve", **settings)
    return {name: printed(x.material)["diffusion"] for name, x in (("nvt", held), ("nve", free))}


def measure_share(case, options):
    """Runs that learn from no data. A row is a value's miss, its sampling error and the model's share."""
    case, _, is_spoiled = case.partition("-")
    true, rows, calls = truth(case, options)[0], {}, []
    for seed in range(1 if options.quick else LEARNED_SEEDS):
        atoms = direct(case, seed)
        model = Model(fingerprint=Fingerprint(cutoff=SHORT_CUTOFF)) if is_spoiled else None
        atoms.calc = DECAF(model, atoms.calc)
        with tempfile.TemporaryDirectory() as folder:
            result = run(atoms, case, 3000 if options.quick else LEARNED_STEPS, seed, folder)
        calls.append(result.reference_calls)
        for name, (value, error) in printed(result.material).items():
            share = result.material.model_errors.get(name, 0.0)
            rows.setdefault(name, []).append((value - true[name][0], error, share))
    return {"calls": np.mean(calls), "rows": rows}
