"""The tables of the commands that choose their own reference calls, beside the usual way to do each job."""

from jobs.neb import CASES as REACTIONS

from tables.layout import NOT_MEASURED, number, percent, table


def relax(results):
    ours, peers = (results.get(group, "rattled") for group in ("relax", "optimisers"))
    methods = {"`relax`": ours, "BFGS": peers.get("bfgs"), "GPMin": peers.get("gpmin")}
    rows = []
    for method, runs in methods.items():
        if runs:
            calls = [run["calls"] for run in runs.values()]
            converged = sum(run["converged"] for run in runs.values())
            rows.append([method, f"{converged} of {len(runs)}", sum(calls), min(calls), max(calls)])
    return table(["Method", "Systems relaxed", "Calls in all", "Fewest for a system", "Most"], rows)


def vib(results):
    header = ["Molecule", "Calls to relax", "Calls for the vibrations", "Calls of `Infrared`"]
    header += ["Largest error above 500 cm⁻¹", "Largest error below 500 cm⁻¹", "Largest error of intensity"]
    rows = [
        [run["title"], run["relaxing"], run["calls"], run["usual"], number(run["high"], 2)]
        + [number(run["low"], 2), f"{100 * run['intensity']:.2f} %"]
        for run in results.all("vib").values()
    ]
    return table(header, rows)


def _calls(run):
    if not run:
        return NOT_MEASURED
    return f"{run['calls']:,}{'' if run['converged'] else ', not converged'}"


def neb(results):
    header = ["Reaction", "Calls of `neb`", "Of plain NEB", "Barrier from `neb`, eV", "From plain NEB"]
    header += ["Imaginary frequency from `neb`, cm⁻¹", "From the reference alone"]
    rows = []
    for case, (title, *_) in REACTIONS.items():
        ours, plain = runs = [results.get(group, case) for group in ("neb", "plain-neb")]
        if ours or plain:
            barriers = [f"{run['barrier']:.4f}" if run else "" for run in runs]
            frequencies = [ours.get(key) and f"{-ours[key]:,.0f}" for key in ("frequency", "true_frequency")]
            rows.append([title, *map(_calls, runs), *barriers, *frequencies])
    return table(header, rows)


def phonons(results):
    header = ["Crystal and reference", "Atoms in the supercell", "Calls to relax", "Calls for the phonons"]
    header += ["Calls of finite differences", "Largest error, THz"]
    rows = [
        [run[key] for key in ("title", "atoms", "relaxing", "calls", "usual")]
        + [number(run["largest"], 2), percent(run["covered"])]
        for run in results.all("phonons").values()
    ]
    return table([*header, "Frequencies within twice their error bar"], rows)


def elastic(results):
    header = ["Crystal and reference", "Atoms", "Calls to relax", "Calls for the rest", "By hand: to relax"]
    header += ["By hand: for the constants", "Largest error, GPa", "Largest error bar, GPa"]
    rows = [
        [run[key] for key in ("title", "atoms", "relaxing", "calls", "usual_relaxing", "usual")]
        + [number(run["largest"], 2), number(run["bar"], 2)]
        for run in results.all("elastic").values()
    ]
    return table(header, rows)
