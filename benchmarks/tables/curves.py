"""The manual's figures of the force error against the number of labels."""

from jobs.curves import CURVES
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from peers.sets import SETS

from tables.model import PEERS, contenders

BASELINES = {"sevennet": "On SevenNet-0", "xtb": "On GFN2-xTB"}


def draw(results, folder):
    figure = Figure(figsize=(4.6, 3.4), layout="constrained")
    rows = [contenders(results, name) for name in SETS if name.startswith("ethanol")]
    methods = enumerate(["ase-decaf", *PEERS.values()])
    _panel(figure.subplots(), "Ethanol", {method: [row[i] for row in rows] for i, method in methods})
    figure.savefig(folder / "learning_curves.png", dpi=130)

    figure = Figure(figsize=(8, 6), layout="constrained")
    for axes, (name, (title, baseline, counts, _)) in zip(
        figure.subplots(2, 2).flat, CURVES.items(), strict=True
    ):
        curves = {
            label: [results.get("curves", f"{name}-{count}{suffix}") for count in counts]
            for label, suffix in (("Alone", ""), (BASELINES[baseline], "-baseline"))
        }
        _panel(axes, title, curves)
    figure.savefig(folder / "errors_against_labels.png", dpi=110)


def _panel(axes, title, curves):
    """``curves`` has a list of fits for each line. Those that have not been measured are empty."""
    sizes = set()
    for i, (label, fits) in enumerate(curves.items()):
        if errors := {fit["structures"]: fit["forces"] for fit in fits if fit}:
            axes.loglog(list(errors), list(errors.values()), "o-", color=f"C{i}", label=label)
            sizes |= set(errors)
    axes.set(title=title, xlabel="Training structures", ylabel="Mean force error (meV/Å)")
    if not sizes:
        return
    axes.set_xticks(sorted(sizes), map(str, sorted(sizes)))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    axes.legend()
