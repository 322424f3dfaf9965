"""The data sets of the side-by-side benchmark.

Most are read from folders of gzipped extended XYZ files. The others are computed on first use (see
molecules.py and tungsten.py) and kept in the cache.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ase.io import read
from results import HERE

from peers.molecules import MOLECULES, make_set
from peers.tungsten import make_tungsten

TEST_STRUCTURES = 100


@dataclass(frozen=True)
class Set:
    title: str
    train_file: str
    test_file: str
    part: slice  # of the training file; every method is fitted to the same part
    peers: tuple[str, ...] = ()
    is_shipped: bool = False  # in structures/, and not in the folder that --data names
    make: Callable | None = None  # a function of a folder and a count, if the set is computed there

    def load(self, options):
        """The training structures and the test structures."""
        if self.make:
            folder = options.cache / "computed"
            self.make(folder, 4 if options.quick else 100)
        else:
            folder = HERE / "structures" if self.is_shipped else data_folder(options, "data")
        train = read(folder / self.train_file, self.part)
        test = read(folder / self.test_file, slice(TEST_STRUCTURES))
        return (train[:2], test[:2]) if options.quick else (train, test)


def data_folder(options, name):
    if getattr(options, name) is None:
        raise ValueError(f"this benchmark needs --{name} FOLDER: see docs/benchmarks.md")
    return getattr(options, name)


def _files(title, stem, part, peers=(), **more):
    return Set(title, f"{stem}_train.xyz.gz", f"{stem}_test.xyz.gz", part, peers, **more)


def _xtb(name):
    title = f"{name.capitalize()}, GFN2-xTB"
    make = partial(make_set, name)
    return Set(title, f"{name}_train.xyz", f"{name}_test.xyz", slice(100), ("sgdml",), make=make)


BOTH, ALL = ("sgdml", "gap"), slice(None)
SETS = {
    "ethanol-10": _files("Ethanol", "rmd17_ethanol", slice(10), BOTH),
    "ethanol-25": _files("Ethanol", "rmd17_ethanol", slice(25), BOTH),
    "ethanol": _files("Ethanol", "rmd17_ethanol", slice(100), BOTH),
    "ethanol-1000": _files("Ethanol", "rmd17_ethanol", slice(1000)),
    "benzene": _files("Benzene", "rmd17_benzene", slice(100), BOTH),
    "aspirin": _files("Aspirin", "rmd17_aspirin", slice(100), BOTH),
    "aspirin-1000": _files("Aspirin", "rmd17_aspirin", slice(1000)),
    "acac": Set("Acetylacetone", "acac_train_300K.xyz.gz", "acac_test_600K.xyz.gz", slice(100), BOTH),
    **{name: _xtb(name) for name in MOLECULES},
    # These files are grouped by kind of structure, so a part of them is a stride and not a head.
    "silicon-part": _files("Silicon", "mlearn_Si", slice(None, None, 6), ("gap",)),
    "silicon": _files("Silicon", "mlearn_Si", ALL, ("ace",)),
    "copper-part": _files("Copper", "mlearn_Cu", slice(None, None, 12), ("gap",)),
    "copper": _files("Copper", "mlearn_Cu", ALL, ("ace",)),
    "tungsten": Set("Tungsten", "tungsten_train.xyz", "tungsten_test.xyz", ALL, make=make_tungsten),
    "water": _files("Liquid water", "water64", slice(10), ("gap", "ace")),
    "platinum": _files("Platinum surface", "pt_surface", ALL, ("ace",), is_shipped=True),
}
EXTRAS = ("aspirin-1000", "uracil", "toluene")
