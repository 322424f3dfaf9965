"""Every benchmark by name. Each case of a benchmark makes one entry, NAME/CASE, of results.json."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from jobs import (
    alloys,
    averages,
    baselines,
    born,
    boxes,
    curves,
    dft_cost,
    dipoles,
    elastic,
    endurance,
    events,
    field,
    free_energy,
    kill,
    large_vibrations,
    long_log,
    minisum,
    neb,
    networks,
    on_request,
    on_the_fly,
    phonons,
    ranks,
    relax,
    scaling,
    screening,
    vibrations,
)
from peers import compare, sets


@dataclass(frozen=True)
class Benchmark:
    measure: Callable  # of a case and run.py's options; it returns the entry's values
    cases: Collection[str]
    extras: Collection[str] = ()  # the cases that run only when they are named
    package: bool = True  # whether it runs ase_decaf

    @property
    def usual(self):
        return [case for case in self.cases if case not in self.extras]


BENCHMARKS = {
    "on-the-fly": Benchmark(on_the_fly.measure, on_the_fly.CASES, on_the_fly.EXTRAS),
    "dft": Benchmark(dft_cost.measure, dft_cost.CASES),
    "field": Benchmark(field.measure, field.CASES, field.EXTRAS),
    "blind": Benchmark(field.measure_blind, field.JOBS),
    "events": Benchmark(events.measure, events.CASES),
    "on-request": Benchmark(on_request.measure, on_request.CASES),
    "alloys": Benchmark(alloys.measure, alloys.CASES),
    "endurance": Benchmark(endurance.measure, ["water"]),
    "accuracy": Benchmark(compare.measure_ours, sets.SETS, sets.EXTRAS),
    "peers": Benchmark(compare.measure_peer, compare.PEER_CASES, compare.PEER_EXTRAS, package=False),
    "baseline": Benchmark(baselines.measure, baselines.CASES),
    "networks": Benchmark(networks.measure, networks.CASES),
    "curves": Benchmark(curves.measure, curves.CASES),
    "dipoles": Benchmark(dipoles.measure, dipoles.CASES),
    "born": Benchmark(born.measure, born.CASES),
    "boxes": Benchmark(boxes.measure, boxes.CASES),
    "speed": Benchmark(compare.measure_speed, compare.TIMED),
    "peer-speed": Benchmark(compare.measure_peer_speed, compare.TIMED, package=False),
    "scaling": Benchmark(scaling.measure, scaling.CASES),
    "relax": Benchmark(relax.measure_ours, relax.CASES),
    "relax-dft": Benchmark(relax.measure_baseline, relax.DFT_CASES),
    "optimisers": Benchmark(relax.measure_peers, relax.CASES, package=False),
    "screening": Benchmark(screening.measure, screening.CASES),
    "vib": Benchmark(vibrations.measure, vibrations.CASES),
    "vib-large": Benchmark(large_vibrations.measure, large_vibrations.CASES),
    "neb": Benchmark(neb.measure, neb.CASES, neb.EXTRAS),
    "plain-neb": Benchmark(neb.measure_plain, neb.CASES, neb.EXTRAS, package=False),
    "phonons": Benchmark(phonons.measure, phonons.CASES, phonons.EXTRAS),
    "elastic": Benchmark(elastic.measure, elastic.CASES),
    "free-energy": Benchmark(free_energy.measure, free_energy.CASES),
    "lammps": Benchmark(ranks.measure, ranks.CASES),
    "averages": Benchmark(averages.measure, averages.CASES),
    "model-share": Benchmark(averages.measure_share, averages.LEARNED),
    "long-log": Benchmark(long_log.measure, ["resume"]),
    "kill": Benchmark(kill.measure, ["copper"]),
    "minisum": Benchmark(minisum.measure, minisum.KERNELS),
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
