"""Every benchmark by name. Each case of a benchmark makes one entry, NAME/CASE, of results.json."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from jobs import (
    ahead,
    averages,
    dft_cost,
    elastic,
    events,
    field,
    kill,
    landing,
    neb,
    phonons,
    pieces,
    ranks,
    relax,
    scaling,
    unattended,
    vibrations,
    waits,
)
from peers import compare, sets


@dataclass(frozen=True)
class Benchmark:
    measure: Callable  # of a case and run.py's options; it returns the entry's values
    cases: Collection[str]
    package: bool = True  # whether it runs our model or our jobs, and so ages as they change


BENCHMARKS = {
    "dft": Benchmark(dft_cost.measure, dft_cost.CASES),
    "field": Benchmark(field.measure, field.CASES),
    "ahead": Benchmark(ahead.measure, ahead.CASES),
    "pieces": Benchmark(pieces.measure, pieces.CASES),
    "landing": Benchmark(landing.measure, ["gold"]),
    "events": Benchmark(events.measure, events.CASES),
    "unattended": Benchmark(unattended.measure, unattended.CASES),
    "averages": Benchmark(averages.measure, ["melt"]),
    "kill": Benchmark(kill.measure, ["copper"]),
    "relax": Benchmark(relax.measure_ours, ["rattled"]),
    "optimisers": Benchmark(relax.measure_peers, ["rattled"], package=False),
    "vib": Benchmark(vibrations.measure, vibrations.CASES),
    "neb": Benchmark(neb.measure, neb.CASES),
    "plain-neb": Benchmark(neb.measure_plain, neb.CASES, package=False),
    "phonons": Benchmark(phonons.measure, phonons.CASES),
    "elastic": Benchmark(elastic.measure, elastic.CASES),
    "accuracy": Benchmark(compare.measure_ours, sets.SETS),
    "peers": Benchmark(compare.measure_peers, compare.COMPARED, package=False),
    "speed": Benchmark(compare.measure_speed, compare.TIMED),
    "peer-speed": Benchmark(compare.measure_peer_speed, compare.TIMED, package=False),
    "scaling": Benchmark(scaling.measure, ["sizes"]),
    "waits": Benchmark(waits.measure, waits.CASES),
    "lammps": Benchmark(ranks.measure, ["copper"]),
}


def expand(name):
    """The benchmark and the cases that NAME or NAME/CASE stands for."""
    group, _, case = name.partition("/")
    if group not in BENCHMARKS:
        raise ValueError(f"there is no benchmark {group!r}: choose from {', '.join(BENCHMARKS)}")
    cases = list(BENCHMARKS[group].cases)
    if case and case not in cases:
        raise ValueError(f"{group} has no case {case!r}: choose from {', '.join(cases)}")
    return group, [case] if case else cases
