"""The data sets of the side-by-side benchmark. Each is a pair of gzipped extended XYZ files."""

from dataclasses import dataclass

from ase.io import read
from results import HERE

TEST_STRUCTURES = 100


@dataclass(frozen=True)
class Set:
    title: str
    stem: str  # The files are STEM_train.xyz.gz and STEM_test.xyz.gz.
    part: slice  # of the training file; every method is fitted to the same part
    peers: tuple[str, ...] = ()
    is_shipped: bool = False  # in structures/, and not in the folder that --data names

    def load(self, options):
        """The training structures and the test structures."""
        folder = HERE / "structures" if self.is_shipped else options.data
        if folder is None:
            raise ValueError("this benchmark needs --data FOLDER: see docs/benchmarks.md")
        train = read(folder / f"{self.stem}_train.xyz.gz", self.part)
        test = read(folder / f"{self.stem}_test.xyz.gz", slice(TEST_STRUCTURES))
        return (train[:2], test[:2]) if options.quick else (train, test)


SETS = {
    "aspirin": Set("Aspirin", "rmd17_aspirin", slice(100), ("sgdml", "gap")),
    "ethanol-1000": Set("Ethanol", "rmd17_ethanol", slice(1000)),
    # These files are grouped by kind of structure, so a part of them is a stride and not a head.
    "silicon-part": Set("Silicon", "mlearn_Si", slice(None, None, 6), ("gap",)),
    "silicon": Set("Silicon", "mlearn_Si", slice(None), ("ace",)),
    "copper-part": Set("Copper", "mlearn_Cu", slice(None, None, 12), ("gap",)),
    "copper": Set("Copper", "mlearn_Cu", slice(None), ("ace",)),
    "water": Set("Liquid water", "water64", slice(10), ("gap", "ace")),
    "platinum": Set("Platinum surface", "pt_surface", slice(None), ("ace",), is_shipped=True),
}
