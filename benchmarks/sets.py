"""The data sets of the side-by-side benchmark.

The public sets are read from a folder of gzipped extended XYZ files. The GFN2-xTB sets are computed
on first use (see molecules.py) and kept in the cache.
"""

from dataclasses import dataclass
from pathlib import Path

from ase import Atoms
from ase.io import read
from molecules import MOLECULES, make_set

TEST_FRAMES = 100


@dataclass(frozen=True)
class Set:
    title: str
    train_file: str
    test_file: str
    size: int | None  # the first so many training frames; None for all
    peers: tuple[str, ...]
    target: float | None = None  # force MAE to reach, meV/Å
    published_gap: float | None = None  # force MAE from the literature, meV/Å
    gap_stride: int = 1  # GAP sees every so-manyth frame: the fit is cheaper, a call costs the same
    molecule: str | None = None  # computed with GFN2-xTB instead of read from the data folder

    def folder(self, cache: Path, size: int) -> Path:
        """Where the fits to ``size`` training frames are kept."""
        return cache / f"{self.train_file.split('.')[0]}-{size}"

    def load(self, data: Path, cache: Path, size: int | None = None) -> tuple[list[Atoms], list[Atoms]]:
        """The training frames, or the first ``size`` of their file, and the test frames."""
        if self.molecule:
            data = cache / "xtb"
            make_set(self.molecule, data)
        return (
            read(data / self.train_file, slice(size or self.size)),
            read(data / self.test_file, slice(TEST_FRAMES)),
        )


def _public(title, stem, size, peers, target, **more):
    return Set(title, f"{stem}_train.xyz.gz", f"{stem}_test.xyz.gz", size, peers, target, **more)


def _xtb(name):
    title = f"GFN2-xTB {name}"
    return Set(title, f"{name}_train.xyz", f"{name}_test.xyz", 100, ("sgdml",), molecule=name)


BOTH = ("sgdml", "gap")
SETS = {
    "ethanol": _public("rMD17 ethanol", "rmd17_ethanol", 100, BOTH, 37),
    "benzene": _public("rMD17 benzene", "rmd17_benzene", 100, BOTH, 2.8),
    "aspirin": _public("rMD17 aspirin", "rmd17_aspirin", 100, BOTH, 62),
    "ethanol-1000": _public("rMD17 ethanol", "rmd17_ethanol", 1000, ("sgdml",), 12, published_gap=18.1),
    "acac": Set(
        "Acetylacetone, 300 K → 600 K", "acac_train_300K.xyz.gz", "acac_test_600K.xyz.gz", 100, BOTH, 66
    ),
    "silicon": _public("Silicon", "mlearn_Si", None, ("gap",), 70),
    "copper": _public("Copper", "mlearn_Cu", None, ("gap",), 15, published_gap=10, gap_stride=24),
    "water": _public("Liquid water", "water64", 10, ("gap",), 45),
    **{name: _xtb(name) for name in MOLECULES},
    "aspirin-1000": _public("rMD17 aspirin", "rmd17_aspirin", 1000, (), None),  # for the fit's memory
}
