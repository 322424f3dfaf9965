"""The reference ``pyscf:XC/BASIS``. Importing this needs PySCF."""

import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, SCFError, all_changes
from ase.units import Bohr, Hartree
from pyscf import dft, gto, scf
from pyscf.lib.exceptions import BasisNotFoundError
from pyscf.scf.dispersion import parse_dft

from ase_decaf.references.core_potentials import core_potential


class PySCFMolecule(Calculator):
    """Energy, forces and dipole of a molecule from one SCF, which starts from the last density.

    ``xc`` is a functional that PySCF knows, or ``hf``. An ending such as ``-d3bj`` or ``-d4`` adds that
    dispersion correction. ``spin`` is the number of unpaired electrons, and above zero the calculation is
    unrestricted. The dipole is taken about the origin.
    """

    implemented_properties = ["energy", "free_energy", "forces", "dipole"]
    default_parameters = {"max_cycle": 100}
    discard_results_on_any_change = True

    def __init__(
        self,
        *,
        xc: str,
        basis: str,
        charge: int = 0,
        spin: int = 0,
        max_cycle: int = 100,
        density_fit: bool = False,
    ) -> None:
        try:
            dft.libxc.parse_xc(parse_dft(xc)[0])
        except (KeyError, ValueError, NotImplementedError):
            raise ValueError(f"PySCF knows no functional {xc!r}") from None
        if parse_dft(xc)[2]:
            _check_dispersion(xc)
        more: dict[str, Any] = {"max_cycle": max_cycle} | ({"density_fit": True} if density_fit else {})
        super().__init__(xc=xc.lower(), basis=basis.lower(), charge=charge, spin=spin, **more)
        self._guess: tuple[object, np.ndarray] | None = None

    def reset(self) -> None:
        """Forget the last density too."""
        super().reset()
        self._guess = None

    def calculate(
        self, atoms: Atoms | None = None, properties: Any = None, system_changes: Any = all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        assert self.atoms is not None
        self.results = {}
        molecule = self._molecule(self.atoms)
        system = (self.atoms.numbers.tolist(), dict(self.parameters))
        guess = self._guess[1] if self._guess and self._guess[0] == system else None
        self._guess = None

        xc = self.parameters["xc"]
        field = scf.HF(molecule) if xc == "hf" else dft.KS(molecule, xc=xc)
        if self.parameters.get("density_fit"):
            field = field.density_fit()
        field.chkfile = None
        field.conv_tol, field.conv_tol_grad = 1e-9, 3e-6  # The forces' error is linear in the second.
        field.max_cycle = self.parameters["max_cycle"]
        field.conv_check = False
        energy = field.kernel(dm0=guess)
        if not field.converged:
            raise SCFError(f"the SCF did not converge in {field.max_cycle} cycles")
        self._guess = (system, np.asarray(field.make_rdm1()))

        gradient = field.nuc_grad_method()
        if xc != "hf":
            gradient.grid_response = True  # Makes the forces the exact derivative of the energy.
        self.results = {
            "energy": float(energy) * Hartree,
            "free_energy": float(energy) * Hartree,
            "forces": -gradient.kernel() * Hartree / Bohr,
            "dipole": field.dip_moment(unit="AU", verbose=0) * Bohr,
        }

    def _molecule(self, atoms: Atoms) -> Any:
        basis, charge, spin = (self.parameters[key] for key in ("basis", "charge", "spin"))
        if atoms.pbc.any():
            raise ValueError("pyscf:XC/BASIS is for molecules; for a periodic structure use module:callable")
        electrons = int(atoms.numbers.sum()) - charge
        if (electrons - spin) % 2 or spin > electrons:
            raise ValueError(f"{electrons} electrons cannot have {spin} unpaired: check charge and spin")
        symbols = atoms.get_chemical_symbols()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* may be available in")  # PySCF advertises a package.
            try:
                return gto.M(
                    atom=list(zip(symbols, atoms.positions / Bohr, strict=True)),
                    unit="Bohr",
                    basis=basis,
                    ecp={symbol: name for symbol in set(symbols) if (name := core_potential(basis, symbol))},
                    charge=charge,
                    spin=spin,
                    verbose=0,
                )
            except (BasisNotFoundError, KeyError):
                raise ValueError(f"PySCF has no basis {basis!r} for {atoms.symbols}") from None


def _check_dispersion(xc: str) -> None:
    """PySCF would find that a correction is missing only once an SCF has been paid for."""
    if find_spec("pyscf.dispersion") is None:
        raise ImportError(f"{xc} needs a dispersion correction: `pip install pyscf-dispersion`")
    try:
        dft.KS(gto.M(atom="H 0 0 0; H 0 0 1", verbose=0), xc=xc).get_dispersion()
    except (ValueError, RuntimeError, NotImplementedError) as error:
        raise ValueError(f"PySCF has no dispersion correction for {xc!r}: {error}") from None
