"""``ase-decaf info``."""

import json
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from ase_decaf.cli import reading


@click.command("info", short_help="Describe a model, a store or a file of structures.")
@click.argument("path")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@reading.label_options
def command(path: str, as_json: bool, **how: str | None) -> None:
    """Describe the model, the store or the file of structures at PATH.

    For a file of structures it says what fit would read from it, and what it would leave out. It changes
    nothing, and works while a job runs.

    \b
    Examples:
      ase-decaf info run
      ase-decaf info OUTCAR
      ase-decaf info train.cfg --elements Cu,Au
    """
    from ase_decaf.files.sources import is_store
    from ase_decaf.files.summary import describe_file

    if is_store(Path(path)):
        facts = _describe_store(Path(path))
    elif _is_model(Path(path)):
        from ase_decaf.learning.model import Model

        facts = Model.load(path).describe()
    else:
        facts = describe_file(path, reading.given_elements(), **how)
    if as_json:
        click.echo(json.dumps(facts, indent=2, default=asdict))
    else:
        _print(_for_reading(facts) if "left_out" in facts else facts, "")
    if "problem" in facts:
        raise click.ClickException(facts["problem"])


def _is_model(path: Path) -> bool:
    """A model file is a zip archive, and so is only one other format."""
    if not path.is_file() or path.suffix.lower() == ".npz":
        return False
    with path.open("rb") as file:
        return path.suffix == ".decaf" or file.read(4) == b"PK\x03\x04"


def _for_reading(facts: dict[str, Any]) -> dict[str, Any]:
    """The facts of a file of structures, in words."""
    from ase_decaf.files.account import listed

    def span(ends: dict[str, float]) -> str:
        return " to ".join(dict.fromkeys(map(_text, ends.values()))) or "none"

    shown = {key: value for key, value in facts.items() if key not in ("frames_in_file", "keys", "problem")}
    shown["frames"] = f"{facts['frames']} of {facts['frames_in_file']}"
    shown["atoms"] = span(facts["atoms"])
    shown["periodic"] = f"{facts['periodic']} of {facts['frames']}"
    shown["properties"] = [
        f"{name} in {count}"
        + ("" if facts["keys"][name] == [name] else f" (from {_text(facts['keys'][name])})")
        for name, count in facts["properties"].items()
    ]
    shown["weights"] = {name: span(ends) for name, ends in facts["weights"].items()}
    for key in "charge", "spin":
        shown[key] = facts[key] or "not stated"
    for key in "left_out", "remarks":
        shown[key] = (
            f"\n{'':23}".join(f"{listed(each['frames'])}: {each['reason']}" for each in facts[key]) or None
        )
    return shown


def _describe_store(path: Path) -> dict[str, Any]:
    from ase_decaf.learning import store
    from ase_decaf.learning.model import Model
    from ase_decaf.structures.provenance import describe
    from ase_decaf.workflows.dynamics import journal, ledger_file, log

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
        "set_aside": store.set_aside_in(path),
    }
    if (path / log.LOG).exists() and (path / journal.SETTINGS).exists():
        steps = int(log.Digest.of(path).at_end("step"))
        facts["md"] = {"steps": steps} | json.loads((path / journal.SETTINGS).read_bytes())
        if (errors := ledger_file.read_ledger(path).errors) is not None:
            facts["md"]["errors"] = errors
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
