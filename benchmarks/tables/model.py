"""The manual's tables on learning, accuracy and speed. commands.py has those of the commands.

Each function takes a ``layout.Reader``, and fills the marker of its name.
"""

from statistics import geometric_mean

from jobs.curves import CURVES
from jobs.field import JOBS, MOLECULES, TUNED, start_of
from peers.sets import SETS

from tables.layout import NOT_MEASURED, number, percent, table, yes

HEADLINE = ("paracetamol", "penicillin", "water", "pt_surface", "si_melt", "srtio3", "alloy")
PEERS = {"sgdml": "sGDML", "gap": "GAP", "ace": "ACE"}
# Other people's mean absolute errors of forces (meV/Å) and energy (meV/atom), with all of a set's structures.
PUBLISHED = {
    "silicon": [("GAP, published by Zuo et al., 2020", "70", "2.91")],
    "copper": [("GAP, published by Zuo et al., 2020", "10", "0.46")],
    "ethanol-1000": [
        ("GAP, published", "18.1", ""),
        ("ACE, published", "7.3", ""),
        ("MACE, published", "2.1", ""),
    ],
}
_ERRORS = ["Force error, meV/Å", "As the run states it"]
_ERRORS += ["Atoms within twice `forces_std`", "Largest error on an atom, eV/Å"]


def _errors(run):
    return [run.get("forces"), _stated(run), percent(run.get("covered")), number(run.get("largest"), 2)]


def _stated(run):
    stated = run.get("stated")
    return f"{number(stated[0])} ± {number(stated[1], 1)}" if stated else ""


def _system(run):
    return f"{run['title'][0].upper()}{run['title'][1:]}, {run['temperature']:,.0f} K"


def headline(results):
    """The README's table. A row names its reference, and says so if that is no DFT."""
    names = {
        "xtb": "GFN2-xTB, a tight-binding method",
        "emt": "EMT, a force field",
        "sevennet": "SevenNet-0, a neural network",
    }
    dft = results.all("dft")
    runs = [(run["title"], "DFT: PBE/def2-SVP", run) for run in dft.values()]
    for job in HEADLINE:
        if run := results.get("field", job):
            runs.append((f"{_system(run)}, {run['atoms']} atoms", names[start_of(job, None)[1]], run))
    header = ["System", "Reference", "Reference calls", "Steps", "Mean force error, meV/Å"]
    return table(
        header, [[*cells, run["calls"], run["steps"], number(run["forces"], 2)] for *cells, run in runs]
    )


def on_the_fly(results):
    header = ["System", "Steps", "Reference calls", *_ERRORS, "`forces_std` over the true error"]
    rows = [
        [_system(run), run["steps"], run["calls"], *_errors(run), run.get("std_over_error")]
        + [yes(run["intact"]), number(run["seconds"], 2)]
        for run in results.all("on-the-fly").values()
    ]
    return table([*header, "Bonds intact", "Time, s"], rows)


def conservation(results):
    nve = results.get("on-the-fly", "ethanol").get("nve")
    rows = [[number(nve["ps"], 2), number(nve["drift"], 1), yes(nve["intact"])]] if nve else []
    return table(["Length of the run, ps", "Drift of the total energy, meV/atom/ps", "Bonds intact"], rows)


def dft(results):
    header = ["Molecule", "Steps", "Reference calls", *_ERRORS[:2], "Steps checked"]
    header += ["One reference call, s", "Learning one label, s", "Whole run, s", "One step of DFT alone, s"]
    first = ["title", "steps", "calls", "forces"]
    last = ["checked", "call_s", "label_s", "seconds", "alone_s"]
    runs = results.all("dft").values()
    # All rows run the same DFT, so its quickest timing in any of them is the fair one.
    quickest = min((run[key] for run in runs for key in ("alone_s", "call_s")), default=0)
    rows = [
        [
            *map(run.get, first),
            _stated(run),
            *map(run.get, last),
            number(quickest * run["steps"] / run["seconds"], 2),
        ]
        for run in runs
    ]
    return table([*header, "Times faster than DFT alone"], rows)


def _field(runs):
    header = ["System", "Atoms", "Steps", "Reference calls", "Threshold at the end, eV/Å", *_ERRORS]
    rows = [
        [_system(run), run["atoms"], _steps(run), run["calls"], number(run["threshold"], 2), *_errors(run)]
        + [number(run["energy"], 2), percent(run["energies_covered"], 2)]
        for run in runs
    ]
    return table([*header, "Energy error, meV/atom", "Energies within twice `energy_std`"], rows)


def field(results):
    return _field(run for case, run in results.all("field").items() if case not in MOLECULES)


def field_molecules(results):
    return _field(run for case, run in results.all("field").items() if case in MOLECULES)


def _steps(run):
    return run["steps"] if run["steps"] == run["planned"] else f"{run['steps']:,} of {run['planned']:,}"


def field_costs(results):
    header = ["System", "One step on the model, ms", "One frozen step, ms"]
    header += ["Learning one label, s", "One reference call, s"]
    runs = [run for case, run in results.all("field").items() if case in JOBS]
    keys = ["step_ms", "frozen_ms", "label_s", "call_s", "seconds"]
    rows = [[_system(run), *(number(run.get(key), 2) for key in keys)] for run in runs]
    return table([*header, "Whole run, s"], rows)


def blind(results):
    """A job waits until both its runs have made the same calls."""
    pairs = {job: (results.get("field", job), results.get("blind", job)) for job in JOBS}
    pairs = {job: pair for job, pair in pairs.items() if all(pair) and pair[0]["calls"] == pair[1]["calls"]}
    header = ["System", "Reference calls", "Force error, meV/Å", "Blind", "Ratio"]
    header += ["Largest error on an atom, eV/Å", "Blind", "Ratio"]

    def ratios(ours, other):
        return [ours[key] / other[key] for key in ("forces", "largest")]

    def means(title, some):
        columns = zip(*(ratios(*pair) for pair in some), strict=True)
        forces, largest = (f"**{geometric_mean(column):.2f}**" for column in columns)
        return [f"**Geometric mean of {title}**", "", "", "", forces, "", "", largest]

    rows = []
    for title, is_tuned in ("the jobs that chose the constants", True), ("the jobs held out", False):
        half = [pair for job, pair in pairs.items() if (job in TUNED) == is_tuned]
        for ours, other in half:
            forces, largest = ratios(ours, other)
            name = _system(ours) + " †" * bool(other.get("blown_up"))
            rows.append([name, ours["calls"], ours["forces"], other["forces"], f"{forces:.2f}"])
            rows[-1] += [number(ours["largest"], 2), number(other["largest"], 2), f"{largest:.2f}"]
        if half:
            rows.append(means(title, half))
    return table(header, [*rows, means("all", pairs.values())] if rows else [])


def events(results):
    header = ["Event", "Steps", "Reference calls", "Largest error on an atom, eV/Å", "Largest in thresholds"]
    rows = [
        [run["title"], run["steps"], run["calls"], number(run["largest"], 2), number(run["thresholds"], 2)]
        for run in results.all("events").values()
    ]
    return table(header, rows)


def on_request(results):
    def request(run):
        return f"{run['accuracy']:g} meV/Å" if run["accuracy"] else f"{run['max_calls']} calls"

    header = ["System", "Asked for", "Steps", "Reference calls", *_ERRORS[:2], "In the second half"]
    rows = [
        [_system(run), request(run) + ", out of reach" * run["gave_up"], _steps(run)]
        + [run.get(key) for key in ("calls", "forces", "stated", "second_half", "blind")]
        for run in results.all("on-request").values()
    ]
    return table([*header, "Blind"], rows)


def silver_gold(results):
    run = results.get("alloys", "silver-gold")
    return table(
        ["Steps", "Reference calls", *_ERRORS], [[run["steps"], run["calls"], *_errors(run)]] if run else []
    )


def elements(results):
    rows = [
        [run["elements"], *(number(run[key], 2) for key in ("label_s", "file_mb", "memory_gb"))]
        for run in results.get("alloys", "elements").get("rows", [])
    ]
    return table(["Elements", "Learning one label, s", "Model file, MB", "Peak memory, GB"], rows)


def endurance(results):
    header = ["Steps so far", "Labels", "One step, ms", "One label with its call, ms", "Memory, MB"]
    keys = ["steps", "labels", "step_ms", "label_ms", "memory_mb"]
    stages = results.get("endurance", "water").get("stages", [])
    return table(header, [[stage[key] for key in keys] for stage in stages])


def contenders(results, name):
    """Our fit of a set, then each peer's. One that has not been made is an empty dictionary."""
    return [results.get("accuracy", name), *(results.get("peers", f"{peer}-{name}") for peer in PEERS)]


def _fitted(results):
    """For each set that anyone has fitted: its name, the cells that describe it, and its contenders."""
    for name, data in SETS.items():
        fits = contenders(results, name)
        if any(fits):
            yield name, [data.title, next(filter(None, fits))["structures"]], fits


def _compared(fits, key):
    """A cell for each contender, with the lowest in bold once we and a peer have both been measured."""
    values = [fit.get(key) for fit in fits]
    known = [value for value in values if value is not None]
    best = min(known) if fits[0] and len(known) > 1 else None
    cells = [f"**{number(value)}**" if best and value == best else number(value) for value in values]
    return [cells[0] or NOT_MEASURED, *cells[1:]]


def accuracy(results):
    kinds = {"forces": "Force error", "energy": "Energy error"}
    header = [f"{kind}: {method}" for kind in kinds.values() for method in ("ase-decaf", *PEERS.values())]
    rows = [
        cells + _compared(fits, "forces") + _compared(fits, "energy")
        for name, cells, fits in _fitted(results)
        if name not in (*PUBLISHED, "tungsten")
    ]
    return table(["Data set", "Training structures", *header], rows)


def stress(results):
    rows = [
        [*cells, *_compared([fits[0], *fits[2:]], "stress")]
        for name, cells, fits in _fitted(results)
        if name.startswith("silicon")
    ]
    return table(["Data set", "Training structures", "Stress error, GPa: ase-decaf", "GAP", "ACE"], rows)


def published(results):
    rows = []
    for name, others in PUBLISHED.items():
        title, fits = SETS[name].title, contenders(results, name)
        for method, fit in zip(["ase-decaf", *PEERS.values()], fits, strict=True):
            if fit:
                rows.append([title, f"{method}, measured here", fit["forces"], fit["energy"]])
        rows += [[title, *other] for other in others]
    return table(["Data set", "Method", "Force error, meV/Å", "Energy error, meV/atom"], rows)


def baseline(results):
    header = ["Data set", "Training structures", "Force error with the baseline, meV/Å"]
    header += ["Energy error with the baseline, meV/atom", "Force error of MACE with no baseline, published"]
    header += ["One step by default, ms", "With `uncertainty=False`", "GFN2-xTB alone"]
    rows = [
        [*map(run.get, ["title", "structures", "forces", "energy"]), str(run["published"] or "")]
        + [number(run[key], 2) for key in ("default", "plain", "xtb")]
        for run in results.all("baseline").values()
    ]
    return table(header, rows)


def curves(results):
    rows = [
        [title, count]
        + [results.get("curves", f"{name}-{count}{suffix}").get("forces") for suffix in ("", "-baseline")]
        for name, (title, _, counts, _) in CURVES.items()
        for count in counts
    ]
    return table(["Data set", "Training structures", "Force error, meV/Å", "With the baseline"], rows)


def networks(results):
    header = ["Data set", "Training structures", "Force error with no baseline, meV/Å", "With SevenNet-0"]
    rows = [
        [*map(run.get, ["title", "structures", "alone", "with"]), f"{run['weight']:.2f}"]
        for case, run in results.all("networks").items()
        if case != "on-the-fly"
    ]
    return table([*header, "Its learned weight"], rows)


def networks_on_the_fly(results):
    runs = results.get("networks", "on-the-fly")
    rows = [
        [title, run["calls"], run["forces"], _stated(run), *map(run.get, ["call_s", "step_ms", "seconds"])]
        for key, title in (("alone", "None"), ("with", "SevenNet-0"))
        if (run := runs.get(key))
    ]
    header = ["Baseline", "Reference calls", *_ERRORS[:2], "One reference call, s", "One other step, ms"]
    return table([*header, "Whole run, s"], rows)


def dipoles(results):
    rows = [[run["title"], percent(run["share"], 2)] for run in results.all("dipoles").values()]
    return table(["Molecule", "RMS error of the dipole, as a share of its standard deviation"], rows)


def speed(results):
    header = ["Data set", "Training structures", "Atoms", "ase-decaf by default", "With `uncertainty=False`"]
    rows = [
        [SETS[name].title, run["structures"], round(run["atoms"]), run["default"], run["plain"]]
        + [results.get("peer-speed", name).get(peer) for peer in (*PEERS, "nep")]
        for name, run in results.all("speed").items()
    ]
    return table([*header, *PEERS.values(), "NEP89"], rows)


def fitting(results):
    header = [f"CPU seconds: {method}" for method in ("ase-decaf", *PEERS.values())]
    rows = [
        [*cells, *(number(fit.get("cpu_s"), 2) for fit in fits), number(fits[0].get("memory_gb"), 2)]
        for _, cells, fits in _fitted(results)
    ]
    return table(["Data set", "Training structures", *header, "Peak memory of ase-decaf, GB"], rows)


def sizes(results):
    header = ["Atoms", "By default, one core", "By default, two cores", "Cores kept busy"]
    header += ["`uncertainty=False`, one core", "`uncertainty=False`, two cores", "Cores kept busy"]
    rows = []
    for size in results.get("scaling", "sizes").get("sizes", []):
        kinds = size["uncertainty"], size["plain"]
        times = [value for x in kinds for value in (x["one"], x["two"], f"{x['busy']:.2f}")]
        rows.append([size["atoms"], *times, number(size["memory_gb"], 2)])
    if huge := results.get("scaling", "million"):
        rows.append([huge["atoms"], *[None] * 3, huge["plain"], None, None, number(huge["memory_gb"], 2)])
    return table([*header, "Peak memory, GB"], rows)


def fingerprints(results):
    names = {
        "default": "`Fingerprint()`",
        "paper": "`Fingerprint.paper()`",
        "soap": "DScribe's SOAP, with n_max 8 and l_max 6",
    }
    times = results.get("scaling", "fingerprints")
    return table(["Descriptor", "µs an atom"], [[name, times[key]] for key, name in names.items() if times])


def start(results):
    times = results.get("scaling", "start")
    rows = [[number(times["default"], 2), number(times["plain"], 2)]] if times else []
    return table(["Seconds by default", "With `uncertainty=False`"], rows)


def minisum(results):
    rows = [
        [f"`{kernel}`", run["microseconds"], f"{run['missed']} of {run['atoms']:,}"]
        for kernel, run in results.all("minisum").items()
    ]
    return table(["Kernel", "µs an atom", "Atoms for which the dense search found a better axis"], rows)
