"""The manual's tables on the commands. Each function fills the marker of its name, as in model.py."""

import numpy as np
from catalogue import BENCHMARKS
from jobs import relax as relax_cases
from jobs.neb import CASES as REACTIONS

from tables.layout import NOT_MEASURED, number, percent, table, yes


def relaxations(results):
    """For each system but the cell: the runs of ``relax``, BFGS and GPMin."""
    return {
        case: [results.get("relax", case), *map(results.get("optimisers", case).get, ("bfgs", "gpmin"))]
        for case in relax_cases.CASES
        if case != "cell"
    }


def _calls(run):
    if not run:
        return NOT_MEASURED
    return f"{run['calls']:,}{'' if run['converged'] else ', not converged'}"


def relax(results):
    runs = relaxations(results)
    rows = [[relax_cases.CASES[case], *map(_calls, three)] for case, three in runs.items()]
    columns = zip(*runs.values(), strict=True)
    totals = [f"**{sum(run['calls'] for run in column)}**" if all(column) else "" for column in columns]
    return table(["System", "Calls of `relax`", "Of BFGS", "Of GPMin"], [*rows, ["**Total**", *totals]])


def relax_cell(results):
    ours, bfgs = results.get("relax", "cell"), results.get("optimisers", "cell").get("bfgs")
    rows = [[_calls(ours), _calls(bfgs), percent(ours["lattice_error"], 1)]] if ours else []
    return table(["Calls of `relax`", "Of BFGS", "Error of the lattice constant from `relax`"], rows)


def relax_baseline(results):
    runs = results.all("relax-dft")
    rows = [[relax_cases.CASES[case], *map(_calls, run.values())] for case, run in runs.items()]
    totals = [f"**{sum(run[key]['calls'] for run in runs.values())}**" for key in ("plain", "baseline")]
    header = ["Molecule", "Calls with no baseline", "With GFN2-xTB as the baseline"]
    return table(header, rows and [*rows, ["**Total**", *totals]])


def vib(results):
    header = ["Molecule", "Calls to relax", "Calls for the vibrations", "Calls of `Infrared`, 6N + 1"]
    header += ["Largest error above 500 cm⁻¹", "Largest error below 500 cm⁻¹", "Largest error of intensity"]
    rows = [
        [run["title"], run["relaxing"], run["calls"], run["usual"], number(run["high"], 2)]
        + [number(run["low"], 2), f"{100 * run['intensity']:.2f} %"]
        for run in results.all("vib").values()
    ]
    return table(header, rows)


def vib_baseline(results):
    run = results.get("vib-large", "paracetamol")
    header = ["Calls to relax", "Calls for the vibrations", "6N + 1", "Largest error above 500 cm⁻¹"]
    header += ["Largest error below 500 cm⁻¹", "Modes within twice their error bar"]
    if not run:
        return table(header, [])
    counts = [run[key] for key in ("relaxing", "calls", "usual")]
    return table(header, [[*counts, number(run["high"], 2), number(run["low"], 2), percent(run["covered"])]])


def vib_cost(results):
    run = results.get("vib-large", "hundred")
    header = ["Atoms", "Reference calls", "6N + 1", "Time of `vib` itself for each call, s"]
    header += ["Time in the baseline for each call, s"]
    rows = [[*map(run.get, ["atoms", "calls", "usual", "label_s", "baseline_s", "xtb_s"])]] if run else []
    return table([*header, "One call of GFN2-xTB, s"], rows)


def reactions(results):
    """For each usual reaction: the runs of ``neb``, and of ASE's NEB."""
    usual = BENCHMARKS["neb"].usual
    return {case: [results.get("neb", case), results.get("plain-neb", case)] for case in usual}


def both_converged(results):
    """The pairs of those that may be compared. One on which ASE's NEB never ends would flatter us."""
    return [pair for pair in reactions(results).values() if all(pair) and pair[1]["converged"]]


def neb(results):
    header = ["Reaction", "Calls of `neb`", "Of plain NEB", "Barrier from `neb`, eV", "From plain NEB"]
    header += ["Imaginary frequency from `neb`, cm⁻¹", "From the reference's whole Hessian"]
    pairs = {case: pair for case, pair in reactions(results).items() if all(pair)}
    rows = [
        [REACTIONS[case][0], _calls(ours), _calls(plain), f"{ours['barrier']:.4f}", f"{plain['barrier']:.4f}"]
        + [ours[key] and f"{-ours[key]:,.0f}" for key in ("frequency", "true_frequency")]
        for case, (ours, plain) in pairs.items()
    ]
    fair = both_converged(results)
    totals = [f"**{sum(run['calls'] for run in column):,}**" for column in zip(*fair, strict=True)]
    return table(header, rows and [*rows, ["**Total, where both converge**", *totals, *[""] * 4]])


def phonons(results):
    header = ["Crystal and reference", "Atoms in the supercell", "Calls to relax", "Calls for the phonons"]
    header += ["Calls of finite differences", "Largest error, THz", "Mean error, THz"]
    rows = [
        [*map(run.get, ["title", "atoms", "relaxing", "calls", "usual"]), number(run["largest"], 2)]
        + [number(run["mean"], 2), percent(run["covered"])]
        for run in results.all("phonons").values()
    ]
    return table([*header, "Frequencies within twice their error bar"], rows)


def boxes(results):
    fit, run = results.get("boxes", "fit"), results.get("boxes", "on-the-fly")
    rows = (
        [["Force error of a fit to 25 structures of ethanol, meV/Å", fit["free"], fit["boxed"]]]
        if fit
        else []
    )
    titles = ["Reference calls in 2,000 steps of methanol", "Force error of those steps, meV/Å"]
    for row, title in enumerate(titles if run else []):
        rows.append([title, *("{:.1f} ± {:.1f}".format(*run[name][row]) for name in ("free", "boxed"))])
    return table(["", "Free", "In a box of 12 Å"], rows)


def plane_waves(results):
    run = results.get("boxes", "plane-waves")
    header = [
        "Mode",
        "Frequency from `vib`, cm⁻¹",
        "From `Infrared`",
        "Intensity from `vib`, (D/Å)²/amu",
        "From `Infrared`",
    ]
    columns = [run[source][row] for row in (0, 1) for source in ("ours", "true")] if run else [[]] * 4
    names = ["Bend", "Symmetric stretch", "Antisymmetric stretch"]
    return table(header, [list(row) for row in zip(names, *columns, strict=False)])


def born(results):
    run = results.get("born", "hot-water")
    header = [
        "Training structures",
        "Mean error of a component, e",
        "Components within twice their uncertainty",
    ]
    return table(
        header, [[run["structures"], number(run["error"], 2), percent(run["covered"])]] if run else []
    )


def born_bands(results):
    run = results.get("born", "methanol")
    counts = run.get("counts", [])
    rows = [
        [f"{low:,} to {high:,}", area, *(percent(run[str(n)][row] / area - 1, 2) for n in counts)]
        for row, ((low, high), area) in enumerate(
            zip(run.get("bands", []), run.get("dipole", []), strict=True)
        )
    ]
    header = ["Band, cm⁻¹", "Area from the dipole, km/mol"]
    return table([*header, *(f"Difference with the charges of {n} structures" for n in counts)], rows)


def born_liquid(results):
    peaks = zip(
        ["Libration", "Bend", "Stretch"], results.get("born", "liquid").get("peaks", []), strict=False
    )
    rows = [[name, round(place, -1), round(height, -2)] for name, (place, height) in peaks]
    return table(["Band", "Peak, cm⁻¹", "Absorption coefficient × n, cm⁻¹"], rows)


def splitting(results):
    run = results.get("born", "magnesia")
    names = ["Transverse optical mode, THz", "Longitudinal optical mode, THz", "Intensity, (D/Å)²/amu"]
    pairs = zip(names, run.get("ours", []), run.get("true", []), strict=False)
    rows = [
        [name, number(ours, 4), number(true, 4), percent(ours / true - 1, 2)] for name, ours, true in pairs
    ]
    return table(["At Γ", "`phonons`", "ph.x", "Difference"], rows)


def screening(results):
    header = ["Structures", "Calls of `relax`, in turn", "On two workers", "Calls of BFGS"]
    rows = [
        [
            *map(run.get, ["structures", "calls", "parallel", "usual"]),
            yes(run["confirmed"]),
            len(run["changed"]),
        ]
        for run in results.all("screening").values()
    ]
    return table([*header, "Every minimum confirmed", "Flagged as changed"], rows)


def elastic(results):
    header = ["Crystal and reference", "Atoms", "Calls to relax", "Calls for the rest", "By hand: to relax"]
    header += ["By hand: for the constants", "Largest error, GPa", "As a share", "Largest error bar, GPa"]
    rows = [
        [*map(run.get, ["title", "atoms", "relaxing", "calls", "usual_relaxing", "usual"])]
        + [number(run["largest"], 2), percent(run["share"], 2), number(run["bar"], 2)]
        for run in results.all("elastic").values()
    ]
    return table(header, rows)


def free_energy(results):
    header = [
        "Method and forces",
        "Steps",
        "Calls of GFN2-xTB",
        "Barrier, meV",
        "Energy error of the model, meV",
    ]
    rows = [
        [
            run["title"],
            run["steps"],
            run["calls"],
            "{:.0f} ± {:.0f}".format(*run["barrier"]),
            number(run["shift"], 2),
        ]
        for run in results.all("free-energy").values()
    ]
    return table(header, rows)


def lammps(results):
    header = ["System", "Atoms", "Step in ASE, s", "In LAMMPS on one rank", "On two ranks"]
    header += ["One rank over ASE", "Speed-up on two ranks", "Memory of one rank early and late, MB"]
    rows = [
        [run["title"], run["atoms"], ase, one, two, one / ase, one / two]
        + [" and ".join(map(number, run["one"]["memory_mb"]))]
        for run in results.all("lammps").values()
        for ase, one, two in [(run["ase_s"], run["one"]["seconds"], run["two"]["seconds"])]
    ]
    return table(header, rows)


def halo(results):
    header = ["System", "Atoms on each of two ranks", "Ghosts of the other rank's atoms", "MB sent in a step"]
    rows = [
        [run["title"], run["atoms"] // 2, run["two"]["ghosts"], number(run["two"]["exchange_mb"], 2)]
        + [number(1e3 * run["two"]["exchange_s"], 2)]
        for run in results.all("lammps").values()
    ]
    return table([*header, "Time of that exchange, ms"], rows)


_MATERIALS = {
    "metal": "Aluminium at 300 K",
    "melt": "Molten aluminium at 1,400 K",
    "liquid": "Liquid argon at 100 K and 200 bar",
    "melt-short-sighted": "The melt, on a model spoiled by a cutoff of 3.2 Å",
}


def averages(results):
    header = ["Material", "Length of the runs, ps", "Numbers printed", "Of those, within two error bars"]
    rows = [
        [_MATERIALS[case] * (place == 0), f"{x['ps']:g}", f"{x['printed']} of {run['possible']}"]
        + [percent(x["within"] / x["printed"], 2) if x["printed"] else ""]
        for case, run in results.all("averages").items()
        for place, x in enumerate(run["lengths"])
    ]
    return table(header, rows)


def thermostats(results):
    header = ["Material", "The volume settles in, ps"]
    header += ["Diffusion with the thermostat, 10⁻⁵ cm²/s", "Without it"]
    rows = []
    for case, run in results.all("averages").items():
        both = [f"{1e5 * x:.2f} ± {1e5 * dx:.2f}" for x, dx in (run["thermostat"] or {}).values()]
        rows.append([_MATERIALS[case], number(run["settling_ps"], 2), *(both or ["", ""])])
    return table(header, rows)


def model_share(results):
    header = ["Material", "Calls", "Density's error from sampling, g/cm³", "From the model", "Its real miss"]
    header += ["Values within twice the sampling error", "Within twice both together"]
    rows = []
    for case, run in results.all("model-share").items():
        misses, errors, shares = np.vstack([x for name, x in run["rows"].items() if name != "diffusion"]).T
        miss, error, share = np.sqrt(np.mean(np.square(run["rows"]["density"]), axis=0))
        within = [f"{np.sum(np.abs(misses) < 2 * x)} of {len(x)}" for x in (errors, np.hypot(errors, shares))]
        sizes = [number(x, 2) for x in (error, share, miss)]
        rows.append([_MATERIALS[case], round(run["calls"]), *sizes, *within])
    return table(header, rows)


def long_log(results):
    rows = [
        [stage["steps"], number(stage["seconds"], 2), stage["memory_mb"]]
        for stage in results.get("long-log", "resume").get("stages", [])
    ]
    return table(["Steps already made", "Time of the whole job, s", "Peak memory, MB"], rows)


def kill(results):
    run = results.get("kill", "copper")
    done = {"steps": "Steps", "labels": "Labels stored", "kills": "Kills that struck before the run ended"}
    rows = [[title, run[key]] for key, title in done.items() if run]
    rows += [[fault.capitalize(), count] for fault, count in run.get("faults", {}).items()]
    return table(["What was counted", "Count"], rows)
