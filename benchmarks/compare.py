"""ase-decaf, sGDML and SOAP-GAP side by side: the same frames, the same threads, one run.

    python3 -m venv .venv-peers && .venv-peers/bin/pip install -r benchmarks/peers-requirements.txt
    python benchmarks/compare.py DATA                      # errors, times per call, cost of the fits
    python benchmarks/compare.py DATA --sets ethanol benzene aspirin --curves curves.png

Fits and their errors are cached. Calls are timed afresh in every run, through the ASE calculators.
"""

import argparse
from pathlib import Path

from fits import CACHE, HERE, NAMES, Fit
from sets import SETS


def table(title, header, rows):
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |")


def number(value, unit=""):
    if value is None:
        return "–"
    return f"{value:.0f}{unit}" if value >= 100 else f"{value:.3g}{unit}"


def fit_for(args, name, method, size):
    return Fit(method, SETS[name].folder(args.cache, size) / method, args.threads, args.peers)


def methods_for(args, name):
    return [method for method in ("ours", *SETS[name].peers) if method in args.methods]


def gather(args):
    """For each set: its heading, and each method's record. Nothing is timed until every fit is done."""
    results, fits = {}, []
    for name in args.sets:
        train, test = SETS[name].load(args.data, args.cache)
        records = {}
        for method in methods_for(args, name):
            frames = train[:: SETS[name].gap_stride] if method == "gap" else train
            fit = fit_for(args, name, method, len(frames))
            records[method] = fit.make(frames, test, method in args.refit)
            records[method]["note"] = "" if len(frames) == len(train) else f" (on {len(frames)} frames)"
            fits.append((fit, records[method]))
        results[name] = f"{SETS[name].title}, {len(train)}", records
    if not args.no_timing:
        for fit, record in fits:
            record["time"] = fit.run("time")[0]
    return results


def report_errors(results):
    titles = {"forces": "Force MAE, meV/Å", "energy": "Energy MAE, meV/atom", "stress": "Stress MAE, GPa"}
    for quantity, title in titles.items():
        rows = []
        for name, (heading, records) in results.items():
            cells = {
                method: number(record["errors"][quantity]) + record["note"]
                for method, record in records.items()
                if quantity in record["errors"]
            }
            if not cells or (
                quantity == "stress" and name != "silicon"
            ):  # copper's stress labels are unsound
                continue
            if quantity == "forces" and (published := SETS[name].published_gap):
                cells["gap"] = "; ".join(filter(None, [cells.get("gap"), f"{published} published"]))
            target = [number(SETS[name].target)] if quantity == "forces" else []
            rows.append([heading, *(cells.get(method, "–") for method in NAMES), *target])
        if rows:
            table(title, ["Set, N", *NAMES.values(), *["Target"] * (quantity == "forces")], rows)


def report_times(results, threads):
    rows = []
    for heading, records in results.values():
        if not records:
            continue
        times = {method: record["time"] for method, record in records.items()}
        ours, sgdml, gap = (times.get(method, {}).get("plain") for method in NAMES)
        unsure = times.get("ours", {}).get("uncertainty")
        row = [heading, number(next(iter(times.values()))["atoms"])]
        row += [number(seconds and 1000 * seconds) for seconds in (ours, unsure, sgdml, gap)]
        row += [number(a and b and a / b, "×") for a, b in ((gap, ours), (ours, sgdml), (unsure, ours))]
        rows.append(row)
    header = ["Set, N", "Atoms", "ase-decaf", "with uncertainty", "sGDML", "GAP"]
    header += ["GAP / ours", "ours / sGDML", "uncertainty / plain"]
    table(f"Energy and forces, ms a call, on {threads} thread(s)", header, rows)


def report_fits(results):
    rows = [
        [heading, NAMES[method] + record["note"], record["settings"], str(record["threads"])]
        + [number(record[key]) for key in ("wall", "cpu", "memory")]
        for heading, records in results.values()
        for method, record in records.items()
    ]
    header = ["Set, N", "Model", "Settings", "Threads", "Wall, s", "CPU, s", "Peak memory, GB"]
    table("Fits, each a whole process", header, rows)


def learning_curves(args):
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    figure = Figure(figsize=(3.6 * len(args.sets), 3.4), layout="constrained")
    panels = figure.subplots(1, len(args.sets), squeeze=False)[0]
    rows = []
    for name, axes in zip(args.sets, panels, strict=True):
        train, test = SETS[name].load(args.data, args.cache, size=max(args.sizes))
        sizes = [size for size in sorted(args.sizes) if size <= len(train)]
        for method in methods_for(args, name):
            found = {
                size: fit_for(args, name, method, size).make(train[:size], test, method in args.refit)
                for size in sizes
                if method != "gap" or size <= args.gap_limit
            }
            errors = {size: record["errors"]["forces"] for size, record in found.items()}
            colour = f"C{list(NAMES).index(method)}"
            axes.loglog(list(errors), list(errors.values()), "o-", color=colour, label=NAMES[method])
            rows.append(
                [SETS[name].title, NAMES[method], *(number(errors.get(n)) for n in sorted(args.sizes))]
            )
        axes.set(title=SETS[name].title, xlabel="Training frames")
        axes.set_xticks(sizes, map(str, sizes))
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("Force MAE (meV/Å)")
    panels[0].legend()
    figure.savefig(args.curves, dpi=130)
    table("Force MAE, meV/Å, by training frames", ["Set", "Model", *map(str, sorted(args.sizes))], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("data", type=Path, help="folder of the public data sets")
    add("--sets", nargs="+", choices=SETS, metavar="SET", help=f"any of {', '.join(SETS)}")
    add("--methods", nargs="+", choices=NAMES, default=list(NAMES))
    add("--threads", type=int, default=1)
    add("--cache", type=Path, default=CACHE, help="folder for the fits")
    add("--peers", type=Path, default=HERE.parent / ".venv-peers", help="the peers' environment")
    add("--refit", nargs="*", choices=NAMES, help="fit these again; alone, it means ours")
    add("--no-timing", action="store_true", help="errors and fits only")
    add("--curves", type=Path, metavar="FIGURE", help="draw learning curves instead")
    add("--sizes", nargs="+", type=int, default=[10, 25, 100], help="training frames of the curves")
    add("--gap-limit", type=int, default=100, help="most frames for a point on GAP's curve")
    args = parser.parse_args()
    args.refit = [] if args.refit is None else args.refit or ["ours"]
    args.sets = args.sets or (["ethanol", "benzene", "aspirin"] if args.curves else list(SETS))
    args.peers = args.peers.absolute() / "bin" / "python"
    if args.methods != ["ours"] and not args.peers.exists():
        parser.error(f"{args.peers} is missing: --help says how to make the peers' environment")
    if args.curves:
        learning_curves(args)
        return
    results = gather(args)
    report_errors(results)
    if not args.no_timing:
        report_times(results, args.threads)
    report_fits(results)


if __name__ == "__main__":
    main()
