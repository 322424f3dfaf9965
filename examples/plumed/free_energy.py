"""The free energy of the proton transfer in malonaldehyde, by metadynamics and by umbrella windows.

It needs PLUMED and pymbar. docs/free-energies.md goes through it. Run it again to resume.
"""

import argparse
from pathlib import Path

import numpy as np
from ase import units
from ase.io import read
from matplotlib.figure import Figure
from pymbar import MBAR

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference, md

HERE = Path(__file__).resolve().parent
TEMPERATURE = 300
KT = units.kB * TEMPERATURE * units.mol / units.kJ  # kJ/mol, as in PLUMED's files
CENTRES, STIFFNESS = np.linspace(-0.075, 0.075, 11), 60_000  # nm and kJ/mol/nm²
EDGES, BLOCKS = np.linspace(-0.85, 0.85, 26), 5  # Å
PLACES = (EDGES[1:] + EDGES[:-1]) / 2


def metadynamics(calc, folder, steps):
    """The run, and a profile from each of several stretches of it."""
    atoms = read(HERE / "malonaldehyde.xyz")
    atoms.calc = calc
    settings = {"temperature": TEMPERATURE, "seed": 1, "interval": 20}
    run = md(atoms, steps=steps, plumed=HERE / "metadynamics.dat", output=folder, **settings)
    rows = np.loadtxt(folder / "COLVAR")
    stretches = np.array_split(rows[len(rows) // 5 :], BLOCKS)  # At first the hills change too fast.
    return [run], [histogram(part[:, 1], np.exp(part[:, 2] / KT)) for part in stretches]


def umbrella_windows(calc, folder, steps):
    """The same for windows, each of which starts where the last one ended."""
    atoms, runs, samples = read(HERE / "malonaldehyde.xyz"), [], []
    atoms.calc = calc
    for number, centre in enumerate(CENTRES):
        window = folder / f"{number:02}"
        window.mkdir(parents=True, exist_ok=True)
        (window / "plumed.dat").write_text(
            (HERE / "proton.dat").read_text()
            + f"RESTRAINT ARG=place AT={centre:.4f} KAPPA={STIFFNESS}\nPRINT ARG=place STRIDE=5 FILE=COLVAR\n"
        )
        settings = {"temperature": TEMPERATURE, "seed": number, "interval": 20}
        runs.append(md(atoms, steps=steps, plumed=window / "plumed.dat", output=window, **settings))
        places = np.loadtxt(window / "COLVAR")[:, 1]
        samples.append(places[len(places) // 10 :])
    histograms = []
    for part in np.array_split(np.array(samples), BLOCKS, axis=1):
        biases = STIFFNESS / 2 * (part.ravel() - CENTRES[:, None]) ** 2 / KT
        mbar = MBAR(np.vstack([biases, 0 * biases[0]]), [part.shape[1]] * len(CENTRES) + [0])
        histograms.append(histogram(part.ravel(), mbar.weights()[:, -1]))  # The last state has no bias.
    return runs, histograms


def histogram(places, weights):
    return np.histogram(10 * places, EDGES, weights=weights / weights.sum())[0]


def profile(histograms):
    """The free energy above the wells and its standard error, in meV, and the same two for the barrier."""
    shares, middle = np.array(histograms), len(PLACES) // 2

    def free_energy(kept):
        energies = -1e3 * units.kB * TEMPERATURE * np.log(kept.mean(axis=0) + 1e-12)
        return energies - (energies[:middle].min() + energies[middle:].min()) / 2

    without_one = [free_energy(np.delete(shares, block, axis=0)) for block in range(BLOCKS)]
    found, errors = free_energy(shares), np.sqrt(BLOCKS - 1) * np.std(without_one, axis=0)
    return found, errors, found[middle], errors[middle]


def energy_error(runs):
    """The model's mean error in the molecule's energy, in meV, in the run where its checks found the most."""
    atoms = len(read(HERE / "malonaldehyde.xyz"))
    return max((1e3 * atoms * run.errors.energy for run in runs if run.errors), default=np.nan)


def draw(profiles, path):
    """One panel for each method's runs and histograms."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, (name, (runs, histograms)) in zip(
        figure.subplots(1, 2, sharey=True), profiles.items(), strict=True
    ):
        energies, errors, _, _ = profile(histograms)
        bands = (
            (errors + energy_error(runs), "0.85", "and the model's error"),
            (errors, "C0", "error of sampling"),
        )
        for width, colour, label in bands:
            axes.fill_between(
                PLACES, energies - width, energies + width, color=colour, linewidth=0, label=label
            )
        axes.plot(PLACES, energies, color="k", linewidth=0.8)
        axes.set(title=name, xlabel="Difference of the two O–H distances (Å)", ylim=(-30, 230))
    figure.axes[0].set_ylabel("Free energy (meV)")
    figure.axes[0].legend(frameon=False, fontsize=8, loc="upper left", reverse=True)
    figure.savefig(path, dpi=150)


METHODS = {"Metadynamics": (metadynamics, 60_000), "Umbrella windows": (umbrella_windows, 4_000)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="far too few steps, to try it out")
    parser.add_argument("--output", type=Path, default=Path("free-energy"))
    options, profiles = parser.parse_args(), {}
    for name, (method, steps) in METHODS.items():
        store = options.output / method.__name__
        with DECAF(reference=make_reference("xtb"), store=store) as calc:
            profiles[name] = runs, histograms = method(calc, store, steps // 20 if options.quick else steps)
        barrier, error = profile(histograms)[2:]
        calls, steps = sum(run.reference_calls for run in runs), sum(run.steps for run in runs)
        print(f"{name}: {barrier:.0f} ± {error:.0f} meV, from {calls} reference calls in {steps} steps.")
        print(f"The model's errors could move a point of the profile by {energy_error(runs):.0f} meV.")
    draw(profiles, options.output / "free_energy.png")


if __name__ == "__main__":
    main()
