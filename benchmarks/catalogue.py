"""Every benchmark by name. Each case of a benchmark makes one entry, NAME/CASE, of results.json."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import alloys
import baselines
import compare
import dft_cost
import dipoles
import endurance
import field
import kill
import large_vibrations
import liquid
import long_log
import minisum
import neb
import on_the_fly
import phonons
import ranks
import relax
import scaling
import sets
import vibrations
from fits import OUR_FILES, PEER_FILES
from results import digest


@dataclass(frozen=True)
class Benchmark:
    measure: Callable  # of a case and run.py's options; it returns the entry's values
    cases: Collection[str]
    files: tuple[str, ...]  # those in this folder that decide its results
    extras: Collection[str] = ()  # the cases that run only when they are named
    package: bool = True  # whether its results depend on ase_decaf
    jobs: tuple[str, ...] = ()  # the folders of the package's jobs that it runs

    @property
    def usual(self):
        return [case for case in self.cases if case not in self.extras]

    @property
    def code(self):
        return digest(self.files, self.package, self.jobs)


_FITS = ("compare.py", "sets.py", "molecules.py", "tungsten.py")
_VIB, _NEB = ("relaxation", "vibrations"), ("neb.py", "reactions.py")
BENCHMARKS = {
    "on-the-fly": Benchmark(
        on_the_fly.measure, on_the_fly.CASES, ("on_the_fly.py", "learning_run.py"), on_the_fly.EXTRAS
    ),
    "dft": Benchmark(dft_cost.measure, dft_cost.CASES, ("dft_cost.py", "learning_run.py")),
    "field": Benchmark(field.measure, field.CASES, ("field.py", "learning_run.py"), field.EXTRAS),
    "alloys": Benchmark(alloys.measure, alloys.CASES, ("alloys.py", "apart.py", "learning_run.py")),
    "endurance": Benchmark(endurance.measure, ["water"], ("endurance.py", "learning_run.py")),
    "accuracy": Benchmark(compare.measure_ours, sets.SETS, _FITS + OUR_FILES, sets.EXTRAS),
    "peers": Benchmark(
        compare.measure_peer, compare.PEER_CASES, _FITS + PEER_FILES, compare.PEER_EXTRAS, package=False
    ),
    "baseline": Benchmark(baselines.measure, baselines.CASES, ("baselines.py", "measure.py")),
    "dipoles": Benchmark(dipoles.measure, dipoles.CASES, ("dipoles.py",)),
    "speed": Benchmark(compare.measure_speed, compare.TIMED, _FITS + OUR_FILES + PEER_FILES),
    "scaling": Benchmark(scaling.measure, scaling.CASES, ("scaling.py", "apart.py", *OUR_FILES)),
    "relax": Benchmark(relax.measure_ours, relax.CASES, ("relax.py",), jobs=("relaxation",)),
    "relax-dft": Benchmark(relax.measure_baseline, relax.DFT_CASES, ("relax.py",), jobs=("relaxation",)),
    "optimisers": Benchmark(relax.measure_peers, relax.CASES, ("relax.py",), package=False),
    "vib": Benchmark(vibrations.measure, vibrations.CASES, ("vibrations.py",), jobs=_VIB),
    "vib-large": Benchmark(
        large_vibrations.measure, large_vibrations.CASES, ("large_vibrations.py",), jobs=_VIB
    ),
    "neb": Benchmark(neb.measure, neb.CASES, _NEB, neb.EXTRAS, jobs=(*_VIB, "reactions")),
    "plain-neb": Benchmark(neb.measure_plain, neb.CASES, _NEB, neb.EXTRAS, package=False),
    "phonons": Benchmark(
        phonons.measure, phonons.CASES, ("phonons.py",), phonons.EXTRAS, jobs=("relaxation", "crystals")
    ),
    "lammps": Benchmark(ranks.measure, ranks.CASES, ("ranks.py", *OUR_FILES), jobs=("lammps",)),
    "liquid": Benchmark(liquid.measure, liquid.CASES, ("liquid.py",), jobs=("dynamics",)),
    "long-log": Benchmark(long_log.measure, ["resume"], ("long_log.py",), jobs=("dynamics",)),
    "kill": Benchmark(kill.measure, ["copper"], ("kill.py",), jobs=("dynamics",)),
    "minisum": Benchmark(minisum.measure, minisum.KERNELS, ("minisum.py",)),
}


def expand(name):
    """The benchmark and the cases that NAME or NAME/CASE stands for."""
    group, _, case = name.partition("/")
    if group not in BENCHMARKS:
        raise ValueError(f"there is no benchmark {group!r}: choose from {', '.join(BENCHMARKS)}")
    benchmark = BENCHMARKS[group]
    if case and case not in benchmark.cases:
        raise ValueError(f"{group} has no case {case!r}: choose from {', '.join(benchmark.cases)}")
    return group, [case] if case else benchmark.usual
