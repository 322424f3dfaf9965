"""``ase-decaf info``."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import click


@click.command("info", short_help="Describe a model or a store.")
@click.argument("path", type=click.Path(exists=True, path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(path: Path, as_json: bool) -> None:
    """Describe the model file or the store at PATH. It changes nothing, and works while a job runs.

    \b
    Example:
      ase-decaf info run
    """
    from ase_decaf.model import Model

    facts = _describe_store(path) if path.is_dir() else Model.load(path).describe()
    if as_json:
        click.echo(json.dumps(facts, indent=2))
    else:
        _print(facts, "")


def _describe_store(path: Path) -> dict[str, Any]:
    from ase_decaf.learning import store
    from ase_decaf.model import Model
    from ase_decaf.references.identity import describe
    from ase_decaf.workflows.dynamics import journal

    labels, header = store.read_labels(path), store.read_header(path)
    facts: dict[str, Any] = {
        "format": header["format"],
        "reference": describe(header["reference"]) if "reference" in header else None,
        "charge": header.get("charge"),
        "spin": header.get("spins"),
        "labels": len(labels),
        "structures": dict(Counter(atoms.get_chemical_formula() for atoms in labels)),
        "properties": sorted({name for atoms in labels for name in atoms.calc.results}),
        "failed": len(list(path.glob("failed/*"))),
    }
    if (path / journal.LOG).exists() and (path / journal.SETTINGS).exists():
        steps = int(journal.read_log(path)["step"].max(initial=0))
        facts["md"] = {"steps": steps} | json.loads((path / journal.SETTINGS).read_bytes())
    try:
        facts["model"] = Model.load(path / store.MODEL).describe() if (path / store.MODEL).exists() else None
    except ValueError as error:
        facts["model"] = str(error)
    return facts


def _print(facts: dict[str, Any], indent: str) -> None:
    for key, value in facts.items():
        name = f"{indent}{key.replace('_', ' ')}"
        if isinstance(value, dict) and len(_text(value)) > 70:
            click.echo(name)
            _print(value, indent + "  ")
        else:
            click.echo(f"{name:22} {_text(value)}")


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_text(item)}" for key, item in value.items()) or "none"
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value)) or "none"
    return "none" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
