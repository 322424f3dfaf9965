"""The manual's figure of learning curves on ethanol."""

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from peers.sets import SETS

from tables.model import PEERS, contenders


def draw(results, path):
    figure = Figure(figsize=(4.6, 3.4), layout="constrained")
    axes, sizes = figure.subplots(), set()
    rows = [contenders(results, name) for name in SETS if name.startswith("ethanol")]
    for i, method in enumerate(["ase-decaf", *PEERS.values()]):
        if errors := {row[i]["structures"]: row[i]["forces"] for row in rows if row[i]}:
            axes.loglog(list(errors), list(errors.values()), "o-", color=f"C{i}", label=method)
            sizes |= set(errors)
    if not sizes:
        return
    axes.set(title="Ethanol", xlabel="Training structures", ylabel="Mean force error (meV/Å)")
    axes.set_xticks(sorted(sizes), map(str, sorted(sizes)))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=130)
