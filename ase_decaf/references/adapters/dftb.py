"""DFTB+."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ase.data import atomic_numbers

from ase_decaf.references.adapters.adapter import Adapter, Question
from ase_decaf.references.adapters.inputs import Settings

_LIBRARY = "Hamiltonian_SlaterKosterFiles_Prefix"
_FOR_AN_ELEMENT = r"Hamiltonian_(?:MaxAngularMomentum|HubbardDerivs|SpinConstants)_([A-Z][a-z]?)"


class _Dftb(Adapter):
    def as_read(self, calculator: Any, settings: Settings) -> Settings:
        """The folder of the parameter set stands among the defaults, where it would not count."""
        names = [name for name in Path(settings.get(_LIBRARY, "")).parts if name != "skfiles"]
        rest = {key: value for key, value in settings.items() if key != _LIBRARY}
        return rest | {"slater_koster_files": names[-1]} if names else settings

    @contextmanager
    def running(self, calculator: Any, question: Question) -> Iterator[None]:
        """Leave out the keys that this structure has no use for, since DFTB+ would call them unknown."""
        atoms, given = question.atoms, calculator.parameters
        elements = {key: found[1] for key in given if (found := re.fullmatch(_FOR_AN_ELEMENT, key))}
        spare = {key for key, symbol in elements.items() if symbol not in atoms.symbols}
        spare |= {key for key in given if "KPointsAndWeights" in key and not atoms.pbc.any()}
        calculator.parameters = type(given)({key: x for key, x in given.items() if key not in spare})
        try:
            yield
        finally:
            calculator.parameters = given

    def complaint(self, text: str) -> str | None:
        """ASE tells DFTB+ to go on when it meets a key that it does not know."""
        listed = re.search(r"ignored by the parser[\s\S]*?(?=WARNING!|ERROR!|\Z)", text)
        paths = re.findall(r"Path: *[^/\s]+/(\S+)", listed[0]) if listed else []
        unknown = [path for path in paths if path.rpartition("/")[2] not in atomic_numbers]
        return f"DFTB+ does not know the key {', '.join(unknown)}: check its spelling" if unknown else None


DFTB = _Dftb(
    charge=("Hamiltonian_Charge",),
    unpaired=("Hamiltonian_SpinPolarisation_UnpairedElectrons",),
    incidental=r"hamiltonian_(maxscciterations|mixer\w*|readinitialcharges|solver\w*)"
    r"|(options|parallel|parseroptions|analysis)_\w*",
    attributes=("kpts",),
    open_keys=True,
    strict={"ParserOptions_IgnoreUnprocessedNodes": "No"},
    moves=r"^driver_?=\w",
    output="{prefix}.out",
    more_outputs=("results.tag", "detailed.out"),
    failed="SCC is NOT converged",
    geometry=("geo_end.gen", "gen"),
    dipole_origin="zero",
    restart=("charges.bin", "charges.dat"),
    asks_restart="readinitialcharges=yes",
)
