"""Dipoles of water and of the Zundel ion: the first 500 frames to fit, the rest to test.

python benchmarks/dipoles.py DATA
"""

import argparse
from pathlib import Path

import numpy as np
from ase.io import read

from ase_decaf import Model


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    for name, charge in (("monomer", 0), ("zundel", 1)):
        frames = read(data / f"water_{name}_dipole.xyz.gz", ":")
        for frame in frames:
            frame.info["charge"] = charge
        model = Model().fit(frames[:500])
        true = np.array([frame.get_dipole_moment() for frame in frames[500:]])
        error = np.array([model.predict(frame, uncertainty=False)["dipole"] for frame in frames[500:]]) - true
        share = np.sqrt((error**2).mean() / true.var(axis=0).mean())
        print(f"{name}: RMS error {100 * share:.3f} % of the standard deviation", flush=True)


if __name__ == "__main__":
    main()
