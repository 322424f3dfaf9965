"""Path-integral MD of a water molecule: an i-PI server moves the beads, and one DECAF gives all their forces.

Needs `pip install ipi tblite`. The server runs on this machine, behind a unix socket.
"""

import argparse
import secrets
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from ase import units
from ase.build import molecule
from ase.calculators.socketio import actualunixsocketname

from ase_decaf import DECAF
from ase_decaf.workflows import IPIClient, make_reference

INPUT = """<simulation verbosity="low">
  <output prefix="pimd">
    <properties stride="1" filename="out">
      [step, time{{femtosecond}}, potential{{electronvolt}}, kinetic_cv{{electronvolt}}]
    </properties>
    <trajectory stride="1" filename="dipole" extra_type="dipole">extras</trajectory>
  </output>
  <total_steps>{steps}</total_steps>
  <prng><seed>1</seed></prng>
  <ffsocket name="decaf" mode="unix" pbc="false">
    <address>{address}</address><latency>1e-4</latency>
  </ffsocket>
  <system>
    <initialize nbeads="{beads}">
      <file mode="xyz" units="angstrom">start.xyz</file>
      <cell mode="abc" units="angstrom">[20, 20, 20]</cell>
      <velocities mode="thermal" units="kelvin">300</velocities>
    </initialize>
    <forces><force forcefield="decaf"/></forces>
    <ensemble><temperature units="kelvin">300</temperature></ensemble>
    <motion mode="dynamics">
      <dynamics mode="nvt">
        <timestep units="femtosecond">0.25</timestep>
        <thermostat mode="pile_l"><tau units="femtosecond">50</tau></thermostat>
      </dynamics>
    </motion>
  </system>
</simulation>
"""

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="10 steps of 2 beads")
parser.add_argument("--output", type=Path, default=Path("ipi-example"))
arguments = parser.parse_args()
steps, beads = (10, 2) if arguments.quick else (500, 16)
folder, address = arguments.output, f"decaf_{secrets.token_hex(4)}"
program = shutil.which("i-pi", path=Path(sys.executable).parent) or shutil.which("i-pi")
if program is None:
    raise SystemExit("This example needs i-PI: pip install ipi")

water = molecule("H2O")
folder.mkdir(parents=True, exist_ok=True)
water.write(folder / "start.xyz", format="xyz")
(folder / "input.xml").write_text(INPUT.format(steps=steps, beads=beads, address=address))
socket = Path(actualunixsocketname(address))

with DECAF(reference=make_reference("xtb"), store=folder) as water.calc, open(folder / "ipi.log", "w") as log:
    server = subprocess.Popen([program, "input.xml"], cwd=folder, stdout=log, stderr=log)
    try:
        while not socket.exists():
            if server.poll() is not None:
                raise SystemExit(f"i-PI did not start: see {log.name}")
            time.sleep(0.05)
        time.sleep(0.2)  # The socket's file appears just before the server listens.
        evaluations = sum(1 for _ in IPIClient(unixsocket=address).irun(water))
        server.wait(60)
    finally:
        server.kill()
        socket.unlink(missing_ok=True)

table = np.loadtxt(folder / "pimd.out")
if len(table) <= steps:
    raise SystemExit(f"i-PI stopped early: see {log.name}")
print(
    f"{steps} steps of {beads} beads: {evaluations} forces for {water.calc.reference_calls} reference calls."
)
dipoles = np.mean([np.loadtxt(path) for path in folder.glob("pimd.dipole_*")], axis=0)  # over the beads
print(f"Mean dipole: {np.linalg.norm(dipoles, axis=1).mean() * units.Bohr / units.Debye:.2f} D")
print(f"Quantum kinetic energy over the second half: {table[steps // 2 :, 3].mean():.3f} eV")
