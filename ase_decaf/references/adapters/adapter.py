"""What must be known of a quantum code and of ASE's adapter to it."""

import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from ase import Atoms

from ase_decaf.references.adapters.inputs import Settings, content_of, flattened, refuse_slips, require_known

Results = dict[str, Any]

SPIN_WORDS = "(singlet|doublet|triplet|quartet|quintet|sextet|septet|octet)"


class Flag(NamedTuple):
    """A part of the input without which the code does not compute some property."""

    pattern: str
    advice: str
    certain: bool = False  # Whether no other input can do the same, so that a launch would be wasted.


class Question(NamedTuple):
    """What one calculation is asked. The charge and the spin are ``None`` if nothing demands them."""

    atoms: Atoms
    charge: float | None
    spin: float | None


@dataclass(frozen=True)
class Adapter:
    """One code. The fields are its facts, and a subclass has the rules that need more than a pattern.

    Where several keys are listed, the first is the one to write, spelt as the code needs. The names of files
    are counted from the calculator's directory, and may hold its ``{prefix}`` and ``{outputname}``. The
    methods that take no calculator are also the rules for the outputs that users bring.
    """

    # Charge and spin
    charge: tuple[str, ...] = ()
    reads_charges: bool = False  # Whether, without a key, the initial charges give the total.
    multiplicity: tuple[str, ...] = ()
    unpaired: tuple[str, ...] = ()
    open_shell: Mapping[str, Any] = field(default_factory=dict)  # What else a spin above 0 needs.
    moments: Literal["fix", "guess", "ignored"] = "ignored"  # What initial moments do to the spin.
    hidden_state: str = ""  # Input that sets the charge or the spin in a way that cannot be read here.
    hidden_charge: str = ""  # The same for the charge alone.

    # The level of theory
    incidental: str = ""  # Names of parameters that say how the code runs, and not what it computes.
    incidental_text: str = ""  # The same for words within a parameter's text.
    attributes: tuple[str, ...] = ()  # Settings that are kept outside ``parameters``.
    file_keys: tuple[str, ...] = ()  # Settings that name a file, whose content then counts.

    by_element: str = ""  # Input that goes by an element's place among the structure's elements ...
    element_order: Literal["appearance", "number"] = "appearance"  # ... as ASE orders them for this code.
    by_atom: str = ""  # Input that goes by an atom's place in the structure.

    # The input
    open_keys: bool = False  # Whether the adapter hands on keys of any name.
    all_keys: tuple[str, ...] = ()  # If it does not, and they are few enough to list.
    usual_keys: str = ""  # If the code passes over a key that it does not know, those worth guarding.
    strict: Mapping[str, Any] = field(default_factory=dict)  # What makes it stop at such a key instead.
    moves: str = ""  # Input that makes the code answer for another geometry.
    unfit: Mapping[str, str] = field(default_factory=dict)  # Other input that gives no label, and why.
    field_input: str = ""  # What applies an electric field, under none of the usual names for one.
    flags: Mapping[str, Flag] = field(default_factory=dict)
    no_cell: str = ""  # Input with which the code takes no notice of the cell.

    # The output
    output: str = ""
    more_outputs: tuple[str, ...] = ()  # Other files from which the adapter takes results.
    appends: bool = False  # Whether one output file collects many calculations.
    stays_running: str = ""  # Input with which one process serves many calculations, and keeps its files.
    failed: str = ""  # What the output says of an SCF that did not converge ...
    recovered: str = ""  # ... unless it says this later.
    geometry: tuple[str, str] | None = None  # A file with the structure computed, and its format in ASE.
    dipole_origin: Literal["zero", "centre of mass", "unknown"] = "unknown"
    own_cut: bool = False  # Whether it finds, or is told, where to cut a periodic cell for the dipole.
    noise: str = ""  # Warnings of the adapter's that say nothing about a label.

    # The wavefunction of the calculation before
    restart: tuple[str, ...] = ()  # The files that hold it.
    restarts_unasked: bool = False  # Whether the code reads them wherever it finds them.
    asks_restart: str = ""  # Input that tells it to.

    def parameters(self, calculator: Any) -> Any:
        """Where the adapter keeps what it was given."""
        return getattr(calculator, "parameters", None)

    def in_one_form(self, settings: Settings) -> Settings:
        """The settings, with one form for each way of writing them."""
        return settings

    def as_read(self, calculator: Any, settings: Settings) -> Settings:
        """What the code will read, which may be more than the calculator's ``settings`` show."""
        named = {key: settings[key] for key in self.file_keys if isinstance(settings.get(key), str)}
        contents = {key: content_of(Path(name.lstrip("@"))) or name for key, name in named.items()}
        return settings | contents if contents else settings

    def known_keys(self, kind: Any, parameters: Settings) -> bool:
        """Raise a ``ValueError`` for an unknown key in a reference's file. False if that cannot be told."""
        if self.all_keys:
            require_known(parameters, self.all_keys, "parameter")
        return self.open_keys or bool(self.all_keys)

    def takes_no_text(self, kind: Any, key: str) -> bool:
        """Whether this key of a reference's file is known to need a number, true or false."""
        defaults = {x.name: x.default for x in inspect.signature(kind).parameters.values()}
        defaults |= getattr(kind, "default_parameters", None) or {}
        return isinstance(dict(flattened(defaults)).get(key), Real)

    def check_input(self, calculator: Any, settings: Settings) -> None:
        """Raise a ``ValueError`` for input that the fields cannot describe, such as a misspelt key."""
        if self.usual_keys:
            refuse_slips([*settings, *(settings.get("fdf_arguments") or ())], self.usual_keys)

    @contextmanager
    def running(self, calculator: Any, question: Question) -> Iterator[None]:
        """Around one calculation, whatever the adapter needs to do it right."""
        yield

    def path(self, calculator: Any, name: str) -> Path:
        """One of the calculator's files."""
        output = getattr(getattr(calculator, "template", None), "outputname", "")
        prefix = getattr(calculator, "prefix", "")
        return Path(getattr(calculator, "directory", "."), name.format(prefix=prefix, outputname=output))

    def appends_to_output(self, calculator: Any) -> bool:
        """``appends``, which for ONETEP is the user's choice."""
        return self.appends or bool(getattr(getattr(calculator, "template", None), "append", False))

    def unconverged(self, text: str) -> bool:
        """Whether the output shows an SCF that did not converge."""
        failures = list(re.finditer(self.failed, text)) if self.failed else []
        return bool(failures) and not (
            self.recovered and re.search(self.recovered, text[failures[-1].end() :])
        )

    def complaint(self, text: str) -> str | None:
        """What else the output says that rules out a label."""
        return None

    def structure(self, calculator: Any, text: str, asked: Atoms) -> Atoms | None:
        """The structure that the code says it has computed, in the order of ``asked``, if it says so."""
        if self.geometry:
            from ase.io import read

            with suppress(Exception):  # The adapter has found its results, so only this check is lost.
                path = self.path(calculator, self.geometry[0])
                return read(path, format=self.geometry[1], parallel=False, do_not_split_by_at_sign=True)  # type: ignore[return-value]
        # Adapters that read a whole structure from the output keep it with the results.
        return getattr(getattr(calculator, "calc", None), "atoms", None)

    def energies(self, text: str) -> Results:
        """``energy`` and ``free_energy``, where ASE takes others than those that go with the forces."""
        return {}

    def dipole(self, printed: np.ndarray, text: str, atoms: Atoms, charge: float) -> np.ndarray | None:
        """The dipole in the axes of ``atoms`` and about their origin, or ``None`` if that cannot be had."""
        if not charge or self.dipole_origin == "zero":
            return printed
        return None if self.dipole_origin == "unknown" else printed + charge * centre_of_mass(atoms)

    def dipole_gap(self, settings: Settings, across: list[int]) -> str | None:
        """Why it gives no whole dipole along these cell vectors of a periodic structure, if it does not."""
        return None

    def has_whole_stress(self, settings: Settings) -> bool:
        """Whether each component of a stress that the code prints is valid."""
        return True

    def moment(self, calculator: Any, text: str) -> float | None:
        """The total magnetic moment that the calculation ended with."""
        moment = calculator.results.get("magmom")
        return None if moment is None else float(np.linalg.norm(moment))


def centre_of_mass(atoms: Atoms) -> np.ndarray:
    """As a code finds it, which is not told of isotopes."""
    return Atoms(atoms.numbers, atoms.positions).get_center_of_mass()
