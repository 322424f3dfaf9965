"""A step of 32,000 atoms of copper in LAMMPS on one and two ranks, beside the same frozen step in ASE.

The model is one that compare.py fits. Each rank is this file, run as ``ranks.py FOLDER``.
"""

import subprocess
import sys
import time
from pathlib import Path

from ase.build import bulk
from peers.fits import Fit

from ase_decaf import DECAF

STEPS = 12
ROUNDS = 2


def best_time(work, repeats):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def in_lammps(folder):
    from ase_decaf.lammps import attach  # It comes first, so that LAMMPS finds its MPI library.

    # isort: split
    from lammps import lammps

    lmp = lammps(cmdargs=["-log", "none", "-screen", "none"])
    lmp.commands_list(
        ["units metal", f"read_data {folder}/large.data", "timestep 0.002", "velocity all create 300 1"]
    )
    attach(lmp, folder / "model.decaf", ["Cu"], check_every=0)
    lmp.commands_list(["fix move all nve", "run 1"])
    seconds = best_time(lambda: lmp.command("run 1 pre no post no"), STEPS)
    if lmp.extract_setting("world_rank") == 0:
        print(seconds)
    lmp.finalize()


def in_ase(folder, atoms):
    calc = DECAF(folder / "model.decaf", uncertainty=False)

    def step():
        atoms.positions[0, 0] += 1e-6
        calc.get_forces(atoms)

    return best_time(step, STEPS // 2)


def on_ranks(ranks, folder):
    # The launcher of the MPI that LAMMPS's wheel was built for. Another on the PATH would not do.
    words = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks), sys.executable, __file__, folder]
    done = subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True)
    return float(done.stdout.splitlines()[-1])


def measure(case, options):
    folder = Fit("ours", "copper-part", options).folder
    atoms = bulk("Cu", cubic=True, a=3.64) * (4 if options.quick else 20)
    atoms.rattle(0.05, seed=0)
    atoms.wrap()
    atoms.write(folder / "large.data", format="lammps-data", masses=True)
    # The three take turns and give their best steps, since the load on a shared machine comes and goes.
    rounds = [
        {"ase_s": in_ase(folder, atoms), "one_s": on_ranks(1, folder), "two_s": on_ranks(2, folder)}
        for _ in range(1 if options.quick else ROUNDS)
    ]
    return {"atoms": len(atoms)} | {key: min(times[key] for times in rounds) for key in rounds[0]}


if __name__ == "__main__":
    in_lammps(Path(sys.argv[1]))
