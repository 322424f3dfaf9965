"""The tables of the models that are fitted to data sets: their errors, and the time of their steps."""

from peers.compare import TIMED
from peers.sets import SETS

from tables.layout import number, percent, table

METHODS = {"ours": "ase-decaf", "sgdml": "sGDML", "gap": "GAP", "ace": "ACE", "nep": "NEP89"}


def accuracy(results):
    header = ["Data set", "Training structures", "Method", "Force error, meV/Å", "Energy error, meV/atom"]
    header += ["Stress error, GPa", "Time to fit, s", "Peak memory, GB"]
    rows = []
    for name, data in SETS.items():
        fits = {"ours": results.get("accuracy", name), **results.get("peers", name)}
        for place, (method, fit) in enumerate(item for item in fits.items() if item[1]):
            about = ["", ""] if place else [data.title, fit["structures"]]
            stress = fit.get("stress") if name.startswith("silicon") else None  # Copper's labels are wrong.
            costs = [number(fit[key], 2) for key in ("cpu_s", "memory_gb")]
            rows.append([*about, METHODS[method], fit["forces"], fit["energy"], stress, *costs])
    return table(header, rows)


def speed(results):
    peers = list(METHODS)[1:]
    header = ["Data set", "Training structures", "Atoms", "ase-decaf, checked", "ase-decaf, frozen"]
    rows = []
    for name in TIMED:
        ours, others = (results.get(group, name) for group in ("speed", "peer-speed"))
        if ours or others:
            about = [SETS[name].title, ours.get("structures"), round(ours["atoms"]) if ours else None]
            rows.append([*about, ours.get("default"), ours.get("plain"), *map(others.get, peers)])
    return table([*header, *map(METHODS.get, peers)], rows)


def sizes(results):
    header = ["Atoms", "Checked, one core", "Checked, two cores", "Frozen, one core", "Frozen, two cores"]
    rows = [
        [size["atoms"]]
        + [size[kind][cores] for kind in ("uncertainty", "plain") for cores in ("one", "two")]
        + [number(size["memory_gb"], 2)]
        for size in results.get("scaling", "sizes").get("sizes", [])
    ]
    return table([*header, "Peak memory, GB"], rows)


def threads(results):
    header = ["Work", "Our loops, which threads share", "Linear algebra", "On one thread"]
    rows = []
    for title, shares in results.get("waits", "threads").get("shares", {}).items():
        alone = 1 - sum(shares.values())
        cells = (
            percent(share, 2) if share > 0 else "" for share in (shares["loops"], shares["algebra"], alone)
        )
        rows.append([title, *cells, number(1 / (alone + (1 - alone) / 16), 2)])
    return table([*header, "Speed-up on 16 cores, at most"], rows)


def waits(results):
    rows = []
    if run := results.get("waits", "compiling"):
        rows.append(["Compiling, in the first run after an install", run["seconds"]])
    if run := results.get("waits", "reopening"):
        rows.append([f"Opening a store of {run['labels']:,} crystals", run["opening_s"]])
        rows += [
            ["Learning the first label after that", run["first_s"]],
            ["Each later label", run["usual_s"]],
        ]
    return table(["Work", "Seconds of one core"], [[title, number(seconds, 2)] for title, seconds in rows])


def lammps(results):
    header = ["Atoms", "Step in ASE, s", "In LAMMPS on one rank", "On two ranks", "Speed-up on two ranks"]
    rows = [
        [run["atoms"], run["ase_s"], run["one_s"], run["two_s"], run["one_s"] / run["two_s"]]
        for run in results.all("lammps").values()
    ]
    return table(header, rows)
