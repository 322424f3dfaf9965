"""A step of about 32,000 atoms in LAMMPS on one and two ranks, beside the same frozen step in ASE.

The models are those that compare.py fits. Each rank is this file, run as ``ranks.py FOLDER STEPS``.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

from ase.build import bulk
from ase.io import read, write
from peers.fits import Fit

from jobs.endurance import resident_megabytes

CASES = {
    "copper": ("Copper", "copper-part", 0.002),
    "water": ("Liquid water", "water", 0.0005),
}  # timestep in ps
STEPS, ROUNDS = 12, 2


def in_lammps(folder, steps, timestep):
    from ase_decaf.lammps import attach, halo, library

    elements = sorted(set(read(folder / "test.xyz", 0).symbols))  # ASE warns of a read once MPI has started.
    exchange, spent = halo.Halo._exchange, [0.0, 0, 0]  # noqa: SLF001

    def timed(self, outgoing, incoming):
        if self.comm is not None:
            self.comm.Barrier()  # The wait for the slower rank is no cost of the halo.
        began = time.perf_counter()
        exchange(self, outgoing, incoming)
        spent[:] = (
            spent[0] + time.perf_counter() - began,
            spent[1] + sum(x.nbytes for x in outgoing.values()),
            len(self.row_ids) - self.n_own,
        )

    halo.Halo._exchange = timed  # noqa: SLF001
    lmp = library.new_session(["-log", "none", "-screen", "none"])
    lmp.commands_string(
        f"units metal\nread_data {folder}/large.data\ntimestep {timestep}\nvelocity all create 300 1"
    )
    attach(lmp, folder / "model.decaf", elements, check_every=0)
    lmp.commands_string("fix move all nve\nrun 1")
    times, memory, spent[:2] = [], [], (0.0, 0)
    for _ in range(steps):
        began = time.perf_counter()
        lmp.command("run 1 pre no post no")
        times.append(time.perf_counter() - began)
        memory.append(resident_megabytes())
    found = {"seconds": min(times), "memory_mb": [memory[len(memory) // 4], memory[-1]]}
    found |= {"exchange_s": spent[0] / steps, "exchange_mb": spent[1] / steps / 1e6, "ghosts": spent[2]}
    if lmp.extract_setting("world_rank") == 0:
        print(json.dumps(found))
    lmp.finalize()


def in_ase(folder, atoms):
    from ase_decaf import DECAF

    calc, times = DECAF(folder / "model.decaf", uncertainty=False), []
    for _ in range(6):
        atoms.positions[0, 0] += 1e-6
        began = time.perf_counter()
        calc.get_forces(atoms)
        times.append(time.perf_counter() - began)
    return min(times)


def on_ranks(ranks, folder, timestep):
    words = ["mpirun", "-n", ranks, sys.executable, __file__, folder, STEPS, timestep]
    done = subprocess.run(list(map(str, words)), check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def measure(case, options):
    title, name, timestep = CASES[case]
    folder = Fit("ours", name, options).folder
    if case == "copper":
        atoms = bulk("Cu", cubic=True, a=3.64) * (4 if options.quick else 20)
        atoms.rattle(0.05, seed=0)
    else:
        atoms = read(folder / "test.xyz", 0) * (1 if options.quick else (7, 6, 4))
    atoms.wrap()
    write(
        folder / "large.data", atoms, format="lammps-data", specorder=sorted(set(atoms.symbols)), masses=True
    )
    # The three take turns and give their best steps, since the load on a shared machine comes and goes.
    rounds = [
        (in_ase(folder, atoms), *(on_ranks(ranks, folder, timestep) for ranks in (1, 2)))
        for _ in range(1 if options.quick else ROUNDS)
    ]
    ase, *runs = zip(*rounds, strict=True)
    one, two = (min(each, key=lambda run: run["seconds"]) for each in runs)
    return {
        "title": title,
        "atoms": len(atoms),
        "volume": atoms.get_volume(),
        "ase_s": min(ase),
        "one": one,
        "two": two,
    }


if __name__ == "__main__":
    in_lammps(Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))
