"""The README's figures. They say what a user gets by default, and a line waits until it has all its data."""

import textwrap

from catalogue import BENCHMARKS
from field import MOLECULES
from job_tables import both_converged, reactions, relaxations
from layout import NOT_MEASURED, number
from sets import SETS
from tables import PEERS, PUBLISHED, contenders


def headline(results):
    lines = {
        "A molecule on the fly": _molecule,
        "Larger molecules on the fly": lambda results: _field(results, molecules=True),
        "Surfaces, melts and solids on the fly": lambda results: _field(results, molecules=False),
        "Accuracy": _accuracy,
        "Speed": _speed,
        "Relaxation": _relaxation,
        "Vibrations": _vibrations,
        "Reactions": _reactions,
    }
    items = [f"- **{title}.** {line(results) or f'This is {NOT_MEASURED}.'}" for title, line in lines.items()]
    return "\n".join(
        textwrap.fill(item, 120, subsequent_indent="  ", break_on_hyphens=False) for item in items
    )


def _listed(words):
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def _range(values):
    return " to ".join(dict.fromkeys(number(value, 2) for value in (min(values), max(values))))


def _complete(results, group):
    """The values of every usual case, or nothing. A range over some of them would mislead."""
    found = {case: results.get(group, case) for case in BENCHMARKS[group].usual}
    return found if all(found.values()) else {}


def _molecule(results):
    if not (runs := _complete(results, "dft")):
        return None
    plain, helped = runs["ethanol"], runs["ethanol-baseline"]
    return (
        f"{helped['steps']:,} steps of ethanol take {helped['calls']} PBE/def2-SVP calls with GFN2-xTB as "
        f"the baseline, and run {number(helped['speed_up'], 2)} times faster than DFT alone. The mean force "
        f"error is {number(helped['forces'], 2)} meV/Å. With no baseline they take {plain['calls']} calls, "
        f"for an error of {number(plain['forces'], 2)} meV/Å."
    )


def _field(results, molecules):
    runs = [run for case, run in _complete(results, "field").items() if (case in MOLECULES) == molecules]
    if not runs:
        return None
    counts = _listed([f"{run['calls']} in {run['steps']:,} steps for {run['title']}" for run in runs])
    errors = _range([run["forces"] for run in runs])
    text = f"The reference calls are {counts}. The mean force errors are {errors} meV/Å."
    if stopped := sum(run["steps"] < run["planned"] for run in runs):
        text += f" A limit on CPU time ended {stopped} of these jobs early."
    return text


def _accuracy(results):
    if not (_complete(results, "accuracy") and _complete(results, "peers")):
        return None
    ours, sgdml, gap = (
        _listed([number(fit["forces"], 2) for fit in fits])
        for fits in zip(
            *(contenders(results, name)[:3] for name in ("ethanol", "benzene", "aspirin")), strict=True
        )
    )
    text = (
        f"Fitted to 100 structures, the force errors on ethanol, benzene and aspirin are {ours} meV/Å. "
        f"sGDML's are {sgdml}, and GAP's are {gap}."
    )
    for key, kind in ("forces", "forces"), ("energy", "energies"):
        if losses := _losses(results, key):
            text += f" Others have better {kind} on {_listed(losses)}."
    return text


def _losses(results, key):
    """The sets on which another method has the lower error, whether measured here or published."""
    winners = {}
    for name, data in SETS.items():
        ours, *peers = contenders(results, name)
        others = {method: fit[key] for method, fit in zip(PEERS.values(), peers, strict=True) if fit}
        for source, forces, energy in PUBLISHED.get(name, []):
            if error := forces if key == "forces" else energy:
                others[f"published {source.split(',')[0]}"] = float(error)
        for method in (method for method, error in others.items() if ours and error < ours[key]):
            title = data.title.split(",")[0].lower()
            winners.setdefault(f"{title} with {ours['structures']:,} structures", []).append(method)
    return [f"{title} ({', '.join(methods)})" for title, methods in winners.items()]


def _speed(results):
    runs = _complete(results, "speed")
    if not runs:
        return None
    ethanol, water = runs["ethanol"], runs["water"]

    def ratios(slow, fast, *names):
        chosen = [runs[name] for name in names or runs]
        return _range([run[slow] / run[fast] for run in chosen if slow in run and fast in run])

    return (
        f"A step on a fitted model takes {number(ethanol['default'], 2)} ms for ethanol, and "
        f"{number(water['default'], 2)} ms for {water['atoms']:.0f} atoms of liquid water. "
        f"Over all data sets, GAP takes {ratios('gap', 'default')} times as long as that default step, "
        f"and sGDML {ratios('sgdml', 'default')} times as long. "
        f"With `uncertainty=False`, which is only for a model that no longer learns, those steps take "
        f"{number(ethanol['plain'], 2)} and {number(water['plain'], 2)} ms. "
        f"Such a step takes {ratios('plain', 'nep', 'copper', 'tungsten', 'water')} times as long as the "
        f"fast neural network NEP89 in copper, tungsten and water, and "
        f"{ratios('plain', 'nep', 'silicon', 'platinum')} times in silicon and on a platinum surface."
    )


def _relaxation(results):
    runs = list(relaxations(results).values())
    if not all(map(all, runs)):
        return None
    ours, bfgs, gpmin = (sum(run["calls"] for run in column) for column in zip(*runs, strict=True))
    return (
        f"`relax` takes {ours} reference calls in all for {len(runs)} small systems. "
        f"ASE's BFGS takes {bfgs}, and its GPMin {gpmin}."
    )


def _vibrations(results):
    runs = _complete(results, "vib")
    if not runs:
        return None
    benzene, ethanol, paracetamol = (
        f"{runs[name]['calls']} in place of {runs[name]['usual']}"
        for name in ("benzene", "ethanol", "paracetamol")
    )
    worst = max(max(run["high"], run["low"] or 0) for run in runs.values())
    return (
        f"After relaxing, `vib` needs fewer calls than the usual 6N + 1: {benzene} for benzene, {ethanol} "
        f"for ethanol, and {paracetamol} for paracetamol, which has no symmetry to help. "
        f"The largest error of a frequency is {number(worst, 2)} cm⁻¹."
    )


def _reactions(results):
    if not all(map(all, reactions(results).values())):
        return None
    runs = both_converged(results)
    ours, plain = (sum(run["calls"] for run in column) for column in zip(*runs, strict=True))
    worst = max(abs(first["barrier"] - second["barrier"]) for first, second in runs)
    return (
        f"`neb` takes {ours} reference calls in all for {len(runs)} reactions, where ASE's climbing-image "
        f"NEB takes {plain:,}. Their barriers agree within {number(1e3 * worst, 1)} meV."
    )
