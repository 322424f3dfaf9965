"""The table of errors that ``fit`` and ``test`` print."""

from typing import Any

import click


def print_errors(report: dict[str, Any]) -> None:
    """Print ``Evaluation.errors()``, in thousandths of its units."""
    click.echo(f"{'':18}{'MAE':>11}{'RMSE':>11}{'largest':>11}{'signed mean':>13}")
    for name, entry in report.items():
        if not (isinstance(entry, dict) and "mae" in entry):
            continue
        rows = {name.replace("born_effective", "Born").replace("_", " "): entry}
        rows |= {f"  {symbol}": row for symbol, row in entry.get("by_element", {}).items()}
        for title, row in rows.items():
            figures = "".join(f"{1000 * row[key]:11.4g}" for key in ("mae", "rmse", "max"))
            signed = f"{1000 * row['mean']:+.3g}" if name.startswith(("energy", "pressure")) else ""
            click.echo(f"{title:18}{figures}{signed:>13}  m{entry['unit']}")
    calibration = report.get("calibration")
    if calibration and calibration["std_over_error"] is not None:
        click.echo(
            f"Calibration: {calibration['within_two_std']:.1%} of atoms are off by under twice forces_std, "
            f"whose RMS is {calibration['std_over_error']:.2f} times the error's."
        )
