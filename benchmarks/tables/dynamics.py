"""The tables of the runs of dynamics."""

from jobs.field import CASES as SYSTEMS
from jobs.field import start_of

from tables.layout import number, percent, table

REFERENCES = {
    "xtb": "GFN2-xTB, a tight-binding method",
    "emt": "EMT, a force field",
    "sevennet": "SevenNet-0, a neural network",
}
_ERRORS = ["Force error, meV/Å", "As the run states it"]


def _errors(run):
    stated = run["stated"]
    return [run["forces"], f"{number(stated[0])} ± {number(stated[1], 1)}" if stated else ""]


def _system(run):
    return f"{run['title'][0].upper()}{run['title'][1:]}, {run['temperature']:,.0f} K"


def headline(results):
    """The README's table, of what ``md`` gives by default. A row says so if its reference is no DFT."""
    runs = [(run["title"], "DFT: PBE/def2-SVP", run) for run in results.all("dft").values()]
    for system in SYSTEMS:
        if run := results.get("ahead", f"{system}-default"):
            atoms, reference, temperature, _ = start_of(system)
            title = _system(run | {"temperature": temperature})
            runs.append((f"{title}, {len(atoms)} atoms", REFERENCES[reference], run))
    rows = [
        [*cells, run["calls"], run["steps"], number(run["forces"], 2), number(run["stated"][0], 2)]
        for *cells, run in runs
    ]
    header = ["System", "Reference", "Reference calls", "Steps", "Mean force error, meV/Å"]
    return table([*header, "As the run states it"], rows)


def dft(results):
    header = ["Molecule", "Steps", "Reference calls", *_ERRORS, "One reference call, s"]
    header += ["Whole run, s", "One step of DFT alone, s"]
    runs = results.all("dft").values()
    # All rows run the same DFT, so its quickest timing in any of them is the fair one.
    quickest = min((run[key] for run in runs for key in ("alone_s", "call_s")), default=0)
    rows = [
        [run["title"], run["steps"], run["calls"], *_errors(run), run["call_s"]]
        + [run["seconds"], run["alone_s"], number(quickest * run["steps"] / run["seconds"], 2)]
        for run in runs
    ]
    return table([*header, "Times faster than DFT alone"], rows)


def field(results):
    header = ["System", "Reference calls", *_ERRORS, "Atoms within twice `forces_std`"]
    header += ["Largest error on an atom, eV/Å", "Threshold at the end, eV/Å", "Energy error, meV/atom"]
    rows = [
        [_system(run), run["calls"], *_errors(run), percent(run["covered"])]
        + [number(run[key], 2) for key in ("largest", "threshold", "energy")]
        + [percent(run["energies_covered"], 2)]
        for run in results.all("field").values()
    ]
    return table([*header, "Energies within twice `energy_std`"], rows)


def field_costs(results):
    header = ["System", "Atoms", "Steps", "One step on the model, ms", "Learning one label, s"]
    rows = [
        [_system(run), run["atoms"], run["steps"]]
        + [number(run[key], 2) for key in ("step_ms", "label_s", "call_s", "seconds")]
        for run in results.all("field").values()
    ]
    return table([*header, "One reference call, s", "Whole run, s"], rows)


def ahead(results):
    header = ["System", "Calls and error, meV/Å: ASE's dynamics", "`md`", "`md` with as many calls"]
    header += ["`md` on eight workers", "Its wait over that of one worker"]
    rows = []
    for system, plain in results.all("field").items():
        runs = [results.get("ahead", f"{system}-{way}") for way in ("default", "budget", "workers")]
        if any(runs):
            cells = [_calls_and_error(run, plain["steps"]) for run in (plain, *runs)]
            wait = runs[2]["waited"] / runs[0]["waited"] if runs[0] and runs[2] else None
            rows.append([_system(plain), *cells, number(wait, 2)])
    return table(header, rows)


def _calls_and_error(run, steps):
    if not run:
        return ""
    ended = f", out of calls at step {run['steps']:,}" if run["steps"] < steps else ""
    return f"{run['calls']}; {number(run['forces'])}{ended}"


def pieces(results):
    header = ["System", "Atoms", "Pieces", *_ERRORS, "A fit to whole snapshots"]
    header += ["Largest error on an atom, in thresholds", "Peak memory, GB"]
    rows = [
        [
            run["title"][0].upper() + run["title"][1:],
            run["atoms"],
            run["calls"],
            *_errors(run),
            run.get("whole_forces"),
            number(run["thresholds"], 2),
            number(run["memory_gb"], 2) if "slab" in case else "",  # Elsewhere the network takes most of it.
        ]
        for case, run in results.all("pieces").items()
    ]
    return table(header, rows)


def landing(results):
    header = ["Atoms", "Pieces", *_ERRORS, "Largest error on an atom, eV/Å", "Last threshold, eV/Å"]
    header += ["Height, Å: ours; EMT's own run", "Temperature, K: ours; EMT's own run"]
    rows = [
        [
            run["atoms"],
            run["calls"],
            *_errors(run),
            number(run["worst"], 2),
            number(run["threshold"], 2),
            *(
                f"{number(ours)}; {number(theirs)}"
                for ours, theirs in zip(run["ours"], run["theirs"], strict=True)
            ),
        ]
        for run in results.all("landing").values()
    ]
    return table(header, rows)


def stated(results):
    runs = results.all("ahead").values()
    ratios = [run["stated"][0] / run["forces"] for run in runs]
    header = ["Runs", "Stated error within 20 % of the true one", "Lowest ratio", "Highest ratio"]
    row = [
        len(ratios),
        sum(abs(x - 1) <= 0.2 for x in ratios),
        *(number(f(ratios, default=0), 2) for f in (min, max)),
    ]
    largest = number(max((run["thresholds"] for run in runs), default=0), 2)
    return table([*header, "Largest error on an atom, in thresholds"], [[*row, largest]] if ratios else [])


def events(results):
    header = ["Event", "Reference calls", "Second calculations among them"]
    header += ["Largest error on an atom, eV/Å", "Largest in thresholds"]
    rows = [
        [
            run["title"],
            run["calls"],
            run["second"],
            number(run["largest"], 2),
            number(run["thresholds"], 2),
        ]
        for run in results.all("events").values()
    ]
    return table(header, rows)


def unattended(results):
    header = ["Run", "Clean: calls", "Clean: force error, meV/Å", "Calls over clean", "Error over clean"]
    header += ["Wrong labels found", "True labels lost"]
    rows = [
        [run["title"], run["calls"], number(run["error"], 2), run["calls ratio"], run["error ratio"]]
        + [f"{run['found']:.0f} of {run['wrong']:.0f}", int(run["true lost"])]
        for run in results.all("unattended").values()
    ]
    return table(header, rows)


def averages(results):
    run = results.get("averages", "melt")
    rows = [
        [f"{length['ps']:g}", f"{length['printed']} of {run['possible']}"]
        + [percent(length["within"] / length["printed"], 2) if length["printed"] else ""]
        for length in run.get("lengths", [])
    ]
    return table(["Length of the runs, ps", "Averages printed", "Of those, within two error bars"], rows)


def kill(results):
    run = results.get("kill", "copper")
    done = {"steps": "Steps", "labels": "Labels stored", "kills": "Kills that struck before the run ended"}
    rows = [[title, run[key]] for key, title in done.items() if run]
    rows += [[fault.capitalize(), count] for fault, count in run.get("faults", {}).items()]
    return table(["What was counted", "Count"], rows)
