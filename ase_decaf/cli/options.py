"""Arguments that several commands share, and the structure and calculator that they describe."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Any

import click

from ase_decaf import tuning
from ase_decaf.cli import signals

if TYPE_CHECKING:
    from ase import Atoms

    from ase_decaf.calculator import DECAF
    from ase_decaf.learning.model import Model
    from ase_decaf.learning.threshold import Setting
    from ase_decaf.references.baseline import Baseline

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _threshold(text: str) -> "Setting":
    try:
        return "auto" if text == "auto" else float(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither a number nor auto") from None


charge = click.option("--charge", type=int, help="Total charge in e.  [default: the structure's, or 0]")
spin = click.option(
    "--spin",
    type=click.IntRange(min=0),
    help="Number of unpaired electrons.  [default: the structure's, or 0]",
)
model = click.option(
    "--model",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A saved model to start from.",
)
baseline = click.option(
    "--baseline",
    metavar="SPEC",
    help="A cheap calculator, such as xtb or sevennet, or a saved model. The model learns what it misses.",
)
final_temperature = click.option(
    "--final-temperature",
    type=float,
    metavar="K",
    help="Go evenly from --temperature to this, over the steps.",
)
pressure = click.option("--pressure", type=float, default=1.0, metavar="BAR", help="For npt.")
barostat = click.option(
    "--barostat",
    type=click.Choice(["isotropic", "axes", "shape"]),
    default="isotropic",
    help="What npt may change: the cell's size, each of its three lengths, or its angles too.",
)
same_reference = click.option(
    "--same-reference",
    is_flag=True,
    help="Vouch that the reference has the labels' level of theory, although its settings differ.",
)
call_timeout = click.option(
    "--call-timeout",
    type=float,
    metavar="SECONDS",
    help="End a reference call that takes longer; inf never does.  "
    f"[default: {tuning.HUNG:g} times the longest so far, and at least {tuning.LEAST_HUNG:g}]",
)
max_atoms = click.option(
    "--max-atoms",
    type=click.IntRange(min=2),
    metavar="N",
    help="The most atoms that the reference may be asked about. A larger structure is learned from pieces.",
)
accuracy = click.option(
    "--accuracy",
    type=float,
    metavar="EV/Å",
    help="Call the reference until the mean force error is this low, such as 0.01.",
)


def threshold(above: str = "the reference is asked") -> Decorator:
    text = f"auto is {tuning.THRESHOLD:g}, and rises up to {tuning.THRESHOLD_CAP:g} if it must."
    text = f"Force uncertainty above which {above}. {text}"
    return click.option("--threshold", type=_threshold, default="auto", metavar="EV/Å|auto", help=text)


def reference(required: bool = False) -> Decorator:
    text = "The calculator to learn from: emt, xtb, gfn1, pyscf:XC/BASIS, FILE.toml or module:callable, "
    text += "a network such as sevennet or mace:MODEL, or a saved model."
    return click.option("--reference", metavar="SPEC", required=required, help=text)


def store(required: bool = False, default: str | None = None) -> Decorator:
    text = "Folder for the labels, the model and the results. A rerun resumes from it."
    given: dict[str, Any] = {} if default is None else {"default": default}
    kind = click.Path(file_okay=False, path_type=Path)
    return click.option("--store", type=kind, metavar="DIR", required=required, help=text, **given)


def set_state(atoms: "Atoms", charge: int | None, spin: int | None) -> None:
    """Put charge and spin both in ``info`` and on the atoms, since calculators look in either place."""
    from ase_decaf.structures.state import spread_moments

    if charge is not None:
        atoms.info["charge"] = charge
        if abs(atoms.get_initial_charges().sum() - charge) > 1e-6:
            atoms.set_initial_charges([charge] + [0] * (len(atoms) - 1))
    if spin is not None:
        atoms.info.pop("multiplicity", None)
        atoms.info["spin"] = spin
        spread_moments(atoms, spin)


def calculator_for(spec: str | None, atoms: "Atoms", directory: Path | None = None) -> Any:
    """The calculator that a SPEC names, with the charge and spin of ``atoms``; ``None`` for no SPEC."""
    from ase_decaf.references.making import made_by, maker_for

    return None if spec is None else made_by(maker_for(spec, atoms), directory=directory)


def baseline_for(spec: str | None, atoms: "Atoms", directory: Path | None = None) -> Any:
    """The same for a baseline. One that a model can record stays a SPEC."""
    from ase_decaf.references.baseline import baseline_spec

    return baseline_spec(spec) or calculator_for(spec, atoms, directory)


def report_baseline(model: "Model", baseline: "Baseline | None" = None) -> None:
    """Say what the model's baseline has gained, if it has one. ``baseline`` is the one that a job ran."""
    from ase_decaf.workflows.fitting.gain import describe_gain

    if model.baseline is not None:
        click.echo(fill(describe_gain(model, baseline.pace if baseline else None), 100))


def hint_at_baseline(atoms: "Atoms", model: "Model") -> None:
    """One line at the end of a job that has paid for DFT on a molecule with no baseline."""
    from ase_decaf.references.specs import is_ab_initio
    from ase_decaf.structures.extent import is_molecule

    reference = model.trainer.scope.reference
    suited = is_molecule(atoms) and atoms.numbers.max() <= 86  # GFN2-xTB ends at radon.
    if suited and model.baseline is None and reference and is_ab_initio(reference):
        hint = "Hint: with --baseline xtb, a molecule of more than a few atoms usually needs fewer calls."
        click.echo(hint, err=True)


def report_trouble(store: Path) -> None:
    """The last lines of a summary, if the store has failed calls or labels that are set aside."""
    from ase_decaf.learning.failures import FAILED, read_failures
    from ase_decaf.learning.store import LABELS, set_aside_in

    if failed := read_failures(store).total():
        click.echo(f"Failed calls     {failed} in this store, kept in {store / FAILED}")
    if places := set_aside_in(store):
        text = (
            f"label{'s' * (len(places) > 1)} {', '.join(map(str, places))} of {store / LABELS}, which no "
            f"second calculation bore out. To keep one, use ase-decaf overrule {store} --keep N"
        )
        click.echo(fill(text, 100, initial_indent=f"{'Set aside':17}", subsequent_indent=" " * 17))


def has_learned(store: Path) -> bool:
    """Whether it has a model, or labels to make one of."""
    from ase_decaf.learning.store import LABELS, MODEL

    return (store / MODEL).exists() or (store / LABELS).exists()


@contextmanager
def open_calculator(
    atoms: "Atoms",
    reference: str | None,
    model: Path | None,
    store: Path | None,
    baseline: str | None,
    same_reference: bool,
    call_timeout: float | None,
    threshold: "Setting" = "auto",
    accuracy: float | None = None,
    max_atoms: int | None = None,
) -> Iterator["DECAF"]:
    """The calculator that the shared options describe. Afterwards the store is free and the codes closed.

    With no reference the store is only read, for its model if no other is given.
    """
    if reference is None:
        model = store if model is None and store and has_learned(store) else model
        store = None
    if reference is None and model is None:
        raise click.UsageError("give --reference to learn from, or --model to use a saved model, or both")
    from ase_decaf.calculator import DECAF
    from ase_decaf.references.wrappers import close

    if store is not None:
        click.get_current_context().call_on_close(partial(report_trouble, store))
    with signals.ending_codes(), ExitStack() as stack:
        made = {}
        for role, make, spec in (
            ("reference", calculator_for, reference),
            ("baseline", baseline_for, baseline),
        ):
            made[role] = make(spec, atoms, store and store / role)
            stack.callback(close, made[role])
        yield stack.enter_context(
            DECAF(
                model,
                threshold=threshold,
                store=store,
                same_reference=same_reference,
                accuracy=accuracy,
                call_timeout=call_timeout,
                max_atoms=max_atoms,
                **made,
            )
        )
