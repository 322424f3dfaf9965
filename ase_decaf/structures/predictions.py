"""Telling a model's predictions from labels, as far as a structure shows who computed its values."""

from ase import Atoms

from ase_decaf.structures.results import PROPERTIES

PREDICTED = (
    "its values are a DECAF model's own predictions, and no labels "
    "(if you have computed them again, remove from_reference from its info)"
)
_RELAXATION = {"objective", "fmax", "accepted"}


def is_prediction(atoms: Atoms) -> bool:
    """Whether a model, and not its reference, gave the values that the structure carries."""
    results = getattr(atoms.calc, "results", None) or {}
    if "from_reference" in results:
        return not results["from_reference"]
    name = getattr(atoms.calc, "name", "unknown")
    if name == "decaf":
        # ASE's own files keep the calculator's name and its usual results. Only a model splits the energy.
        return "energies" in results or "free_energy" not in results
    # The jobs write no other results and no name, so either shows that the snapshot was computed again.
    if name != "unknown" or results.keys() - set(PROPERTIES):
        return False
    if "from_reference" in atoms.info:
        return str(atoms.info["from_reference"]).lower() in ("false", "f", "0")
    return atoms.info.keys() >= _RELAXATION and "radius" not in atoms.info  # It relaxed on the model alone.


def refuse_prediction(atoms: Atoms) -> None:
    """Raise a ``ValueError`` if the structure's values are a model's."""
    if isinstance(atoms, Atoms) and is_prediction(atoms):
        raise ValueError(f"{PREDICTED}; read_labelled takes from a file only what the reference answered")


def forget_prediction(atoms: Atoms) -> None:
    """Remove the notes that say who computed the structure's earlier values."""
    atoms.info.pop("from_reference", None)
    if atoms.info.keys() >= _RELAXATION:
        del atoms.info["accepted"]
