"""Small files in the layouts of other programs, written from structures whose values the tests know."""

import warnings
from itertools import groupby

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from conftest import FIXTURES

from ase_decaf.files import read_labelled

COMPUTED = FIXTURES / "outputs"
"""Runs of CP2K 2023.1, Quantum ESPRESSO 6.7 and NWChem 7.0.2, cut down to the lines that hold results."""
RULE = " " + "-" * 69 + "\n"
ENTROPY = 0.25  # eV by which the energy at zero smearing lies above the free energy.


def file_writer(usual_name):
    """A fixture that saves a text in the test's folder, and gives its path."""

    @pytest.fixture
    def file(tmp_path):
        def write(text, name=usual_name):
            (tmp_path / name).write_text(text)
            return tmp_path / name

        return write

    return file


def alloy(seed, symbols="CuAu"):
    """Two atoms in a cell of no symmetry, with EMT's labels."""
    atoms = bulk("Cu", "bcc", a=3.1, cubic=True)
    atoms.symbols = symbols
    rng = np.random.default_rng(seed)
    atoms.set_cell(atoms.cell + np.tril(rng.uniform(-0.2, 0.2, (3, 3))), scale_atoms=True)
    atoms.positions += rng.uniform(0.01, 0.2, (2, 3))
    calc = EMT()
    values = {name: calc.get_property(name, atoms) for name in ("energy", "forces", "stress")}
    atoms.calc = SinglePointCalculator(atoms, **values)
    return atoms


def read_with_warnings(path, read=read_labelled, **options):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        found = read(path, **options)
    return found, " ".join(str(warning.message) for warning in seen if warning.category is UserWarning)


def read_quietly(path, read=read_labelled, **options):
    found, said = read_with_warnings(path, read, **options)
    assert not said
    return found


def assert_same(found, expected, names=("energy", "forces", "stress")):
    assert [str(atoms.symbols) for atoms in found] == [str(atoms.symbols) for atoms in expected]
    for atoms, true in zip(found, expected, strict=True):
        assert set(atoms.calc.results) == set(names) and list(atoms.pbc) == list(true.pbc)
        np.testing.assert_allclose(atoms.positions, true.positions, atol=1e-5)
        np.testing.assert_allclose(atoms.cell.array, true.cell.array, atol=1e-5)
        for name in names:
            np.testing.assert_allclose(atoms.calc.results[name], true.calc.results[name], atol=1e-5)


def rows(*arrays, start=""):
    return "".join(start + "".join(f"{x:15.8f}" for x in row) + "\n" for row in np.hstack(arrays))


def species(atoms):
    return [(symbol, len(list(run))) for symbol, run in groupby(atoms.symbols)]


def kbar(atoms):
    return -atoms.get_stress()[None, [0, 1, 2, 5, 3, 4]] / (0.1 * units.GPa)


def outcar(atoms, *steps, settings="", version="5.4.4", end=" General timing\n"):
    names = "".join(f" POTCAR:    PAW_PBE {symbol}_pv 06Sep2000\n" for symbol, _ in species(atoms))
    counts = "".join(f"{count:4d}" for _, count in species(atoms))
    header = f" vasp.{version} complex\n{names}{names}   ions per type = {counts}\n"
    limits = (
        "   NELM   =      5;   NELMIN=  2; NELMDL= -5\n   EDIFF  = 0.1E-03   stopping-criterion for ELM\n"
    )
    return header + limits + settings + "".join(steps) + end


def ionic_step(atoms, cycles=3, change=1e-5, style="plain"):
    """``style`` may also be ``ML``, ``vdW``, or ``brief`` for a step in the middle of a run with NWRITE=0."""
    ml, energy = "ML " * (style == "ML"), atoms.get_potential_energy()
    text = ""
    for cycle in range(0 if ml else cycles):
        text += f"------- Iteration      1({cycle + 1:4d})  -------\n"
        text += f" total energy-change (2. order) :{-change:.7E}  ({-change:.7E})\n"
        text += "  free energy    TOTEN  =       -99.00000000 eV\n"
    text += "" if ml else "------ aborting loop because EDIFF is reached ------\n"
    text += rows(kbar(atoms), start="  in kB ")
    without = "    w/o vdW =  -77.00000000" * (style == "vdW")
    if style != "brief":
        text += "      direct lattice vectors                 reciprocal lattice vectors\n"
        text += rows(atoms.cell.array, atoms.cell.reciprocal().array)
        text += (
            f" POSITION      TOTAL-FORCE (eV/Angst){' (ML)' * bool(ml)}{', FORCE-w/o vdW' * bool(without)}\n"
        )
        text += RULE + rows(atoms.positions, atoms.get_forces(), *[np.ones((2, 3))] * bool(without)) + RULE
    text += f"  {ml}FREE ENERGIE OF THE ION-ELECTRON SYSTEM (eV)\n{RULE}"
    text += f"  free  energy {ml or '  '}TOTEN  = {energy:18.8f} eV{without}\n\n"
    return (
        text
        + f"  {ml}energy  without entropy= 1.0{without}  {ml}energy(sigma->0) = {energy + ENTROPY:.8f}\n\n"
    )


def vasprun(*steps):
    """Each step is a structure and the free energies of its SCF cycles."""

    def array(name, values):
        lines = "".join(f"<v>{line}</v>\n" for line in rows(values).splitlines())
        return f'<varray name="{name}" >\n{lines}</varray>\n'

    def structure(atoms, name=""):
        cell, places = array("basis", atoms.cell.array), array("positions", atoms.get_scaled_positions(False))
        return f"<structure{name}>\n<crystal>\n{cell}</crystal>\n{places}</structure>\n"

    def energy(value):
        pair = f'<i name="e_fr_energy">{value:.8f}</i>\n<i name="e_0_energy">{value + ENTROPY:.8f}</i>\n'
        return f"<energy>\n{pair}</energy>\n"

    first = steps[0][0]
    text = (
        f'<?xml version="1.0"?>\n<modeling>\n<kpoints>\n{array("kpointlist", np.zeros((1, 3)))}</kpoints>\n'
    )
    text += '<parameters>\n<i name="EDIFF"> 0.0001</i>\n<i type="int" name="NELM"> 3</i>\n</parameters>\n'
    text += '<atominfo>\n<array name="atoms" >\n<set>\n'
    text += "".join(f"<rc><c>{symbol}</c><c>1</c></rc>\n" for symbol in first.symbols)
    text += "</set>\n</array>\n</atominfo>\n" + structure(first, ' name="initialpos" ')
    for atoms, cycles in steps:
        body = structure(atoms) + array("forces", atoms.get_forces())
        body += array("stress", -atoms.get_stress(voigt=False) / (0.1 * units.GPa))
        body += energy(atoms.get_potential_energy())
        scf = "".join(f"<scstep>\n{energy(value)}</scstep>\n" for value in cycles)
        text += f"<calculation>\n{scf}{body}</calculation>\n" if cycles else body
    return text + "</modeling>\n"


def orientation(title, atoms):
    lines = rows(atoms.positions).splitlines(keepends=True)
    table = "".join(f"{i + 1:7d}{z:11d}{0:12d} {lines[i]}" for i, z in enumerate(atoms.numbers))
    return f"       {title} orientation:\n{RULE} Center  Atomic\n Number  Number\n{RULE}{table}{RULE}"


def scf_done(atoms):
    return (
        f" SCF Done:  E(RB3LYP) =  {atoms.get_potential_energy() / units.Hartree:.10f}  A.U. after 9 cycles\n"
    )


def gaussian_dipole(dipole):
    x, y, z = np.asarray(dipole) / units.Debye
    title = " Dipole moment (field-independent basis, Debye):"
    return f"{title}\n    X= {x:.6f}  Y= {y:.6f}  Z= {z:.6f}  Tot= 1.0\n"


def gaussian_forces(atoms):
    lines = rows(atoms.get_forces() * units.Bohr / units.Hartree).splitlines(keepends=True)
    table = "".join(f"{i + 1:7d}{z:9d} {lines[i]}" for i, z in enumerate(atoms.numbers))
    title = " Center     Atomic                   Forces (Hartrees/Bohr)\n Number     Number   X   Y   Z\n"
    return f" ***** Axes restored to original set *****\n{RULE}{title}{RULE}{table}{RULE}"


def gaussian(*parts, charge=0, multiplicity=1, end=" Normal termination of Gaussian 16\n"):
    state = f" Charge = {charge:2d} Multiplicity = {multiplicity}\n"
    return f" Entering Gaussian System, Link 0=g16\n{state}{''.join(parts)}{end}"


def orca_step(atoms, charge=0, multiplicity=1, more=""):
    places = rows(atoms.positions).splitlines(keepends=True)
    slopes = rows(-atoms.get_forces() * units.Bohr / units.Hartree).splitlines(keepends=True)
    text = f"CARTESIAN COORDINATES (ANGSTROEM)\n{RULE}"
    text += "".join(f"  {symbol} {line}" for symbol, line in zip(atoms.symbols, places, strict=True))
    text += f"\n Total Charge  Charge  ....  {charge}\n Multiplicity  Mult  ....  {multiplicity}\n"
    text += f"{more}FINAL SINGLE POINT ENERGY  {atoms.get_potential_energy() / units.Hartree:.10f}\n"
    text += f"CARTESIAN GRADIENT\n{RULE}\n"
    return text + "".join(f"{i + 1:4d}   {s}   : {slopes[i]}" for i, s in enumerate(atoms.symbols)) + "\n"


def orca(*steps):
    return f"   * O   R   C   A *\n{''.join(steps)}   ****ORCA TERMINATED NORMALLY****\n"


def ml_ab(structures):
    def section(title, body, rule="="):
        return f"{rule * 50}\n     {title}\n{'-' * 50}\n{body}"

    text = " 1.0 Version\n" + section("The number of configurations", f"  {len(structures)}\n", "*")
    for place, atoms in enumerate(structures, 1):
        text += f"{'*' * 50}\n     Configuration num. {place:6d}\n" + section("System name", "  alloy\n")
        text += section(
            "Atom types and atom numbers", "".join(f"  {s}  {n}\n" for s, n in species(atoms)), "*"
        )
        text += section("Primitive lattice vectors (ang.)", rows(atoms.cell.array))
        text += section("Atomic positions (ang.)", rows(atoms.positions))
        text += section("Total energy (eV)", rows([[atoms.get_potential_energy()]]))
        text += section("Forces (eV ang.^-1)", rows(atoms.get_forces()))
        dashes, stress = "-" * 50, kbar(atoms)
        halves = f"  XX YY ZZ\n{dashes}\n{rows(stress[:, :3])}{dashes}\n"
        halves += f"  XY YZ ZX\n{dashes}\n{rows(stress[:, 3:])}"
        text += section("Stress (kbar)", halves)
    return text


def mtp(structures, elements=("Au", "Cu")):
    text = ""
    for atoms in structures:
        lines = rows(atoms.positions, atoms.get_forces()).splitlines(keepends=True)
        text += f"BEGIN_CFG\n Size\n    {len(atoms)}\n Supercell\n{rows(atoms.cell.array)}"
        text += " AtomData:  id type  cartes_x  cartes_y  cartes_z  fx  fy  fz\n"
        text += "".join(f"  {i + 1}  {elements.index(s)} {lines[i]}" for i, s in enumerate(atoms.symbols))
        text += f" Energy\n{rows([[atoms.get_potential_energy()]])} PlusStress:  xx  yy  zz  yz  xz  xy\n"
        text += f"{rows([-atoms.get_stress() * atoms.get_volume()])} Feature   EFS_by\tVASP\nEND_CFG\n\n"
    return text


def dump(structures, column="type", names=("1", "2"), force_unit=1.0):
    """The atoms are listed backwards, as LAMMPS keeps no order."""
    text = ""
    for step, atoms in enumerate(structures):
        text += f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS abc origin pp pp pp\n"
        text += rows(atoms.cell.array, np.zeros((3, 1))) + f"ITEM: ATOMS id {column} x y z fx fy fz\n"
        lines = rows(atoms.positions, atoms.get_forces() / force_unit).splitlines(keepends=True)
        text += f"2 {names[1]} {lines[1]}1 {names[0]} {lines[0]}"
    return text


def molfile(*marks, code=0, symbol="O"):
    atoms = f"    0.0000    0.0000    0.0000 {symbol:3} 0{code:3d}  0\n"
    atoms += "    0.9700    0.0000    0.0000 H   0  0  0\n"
    counts = "  2  1  0  0  0  0  0  0  0  0999 V2000\n"
    ending = "".join(f"M  {mark}\n" for mark in (*marks, "END"))
    return f"\n  written\n\n{counts}{atoms}  1  2  1  0\n{ending}"


def castep_geometry(atoms, cell=True, positions=True):
    lattice = rows(atoms.cell.array, atoms.cell.reciprocal().array)
    places = rows(atoms.get_scaled_positions(wrap=False)).splitlines()
    table = "".join(f"  x  {s:2} {i + 1:4d} {places[i]}   x\n" for i, s in enumerate(atoms.symbols))
    heading = f"  x  Element  Atom  Fractional coordinates of atoms  x\n  x{'-' * 50}x\n"
    text = f"   Real Lattice(A)    Reciprocal Lattice(1/A)\n{lattice}\n" * cell
    return text + f"{heading}{table}  {'x' * 52}\n\n" * positions


def castep_energy(atoms, shift=0.0):
    free = atoms.get_potential_energy() + shift
    return (
        f"Final energy, E  = {free + 2 * ENTROPY:.8f}  eV\nFinal free energy (E-TS) = {free:.8f}  eV\n\n"
        f"NB est. 0K energy (E-0.5TS) = {free + ENTROPY:.8f}  eV\n\n"
    )


def castep_tables(atoms, sign=1):
    def box(title, unit, names, values):
        lines = "".join(
            f" * {name} {line} *\n" for name, line in zip(names, rows(values).splitlines(), strict=True)
        )
        heading = f" ****** {title} ******\n *   *\n *  Cartesian components ({unit})  *\n *  x  y  z  *\n"
        return f"{heading}{lines} *   *\n\n"

    names = [f"{symbol} {i + 1}" for i, symbol in enumerate(atoms.symbols)]
    stress = sign * atoms.get_stress(voigt=False) / units.GPa
    return box("Forces", "eV/A", names, atoms.get_forces()) + box("Stress Tensor", "GPa", "xyz", stress)


def castep_step(atoms):
    return castep_geometry(atoms) + castep_energy(atoms) + castep_tables(atoms)


def castep(*parts, task="molecular dynamics"):
    header = f" | Welcome to CASTEP |\n type of calculation   : {task}\n Total number of ions in cell =  2\n"
    return header + "".join(parts) + "Finalisation time   =  0.01 s\n"


def onetep_step(atoms, computed=True):
    def table(values, edge):
        lines = rows(values).splitlines()
        return "".join(f"{edge}  {s}1 {i + 1:4d} {lines[i]} {edge}\n" for i, s in enumerate(atoms.symbols))

    text = f"x  Element  Atom  Absolute co-ordinates of atoms  x\n{table(atoms.positions / units.Bohr, 'x')}"
    text += "x" * 60 + "\n\n"
    energy = f"| Total  : {atoms.get_potential_energy() / units.Hartree:.12f} |\n"
    forces = f"***** Forces *****\n*  *\n{table(atoms.get_forces() * units.Bohr / units.Hartree, '*')}*  *\n"
    return text + f"| *** NGWF optimisation converged *** |\n{energy}{forces}" * computed


def onetep(atoms, *parts, task="GEOMETRYOPTIMIZATION", positions="  Hash = 0123\n"):
    kinds = "".join(f"{symbol}1 {symbol} 1 1 8.0\n" for symbol in atoms.symbols)
    blocks = dict(lattice_cart=rows(atoms.cell.array / units.Bohr), positions_abs=positions, species=kinds)
    echo = "".join(f"%block  {name}\n{body}%endblock  {name}\n" for name, body in blocks.items())
    header = f" | Linear-Scaling Ab Initio Total Energy Program |\ntask : {task}\n{echo}Totals:  2  8\n"
    return header + "".join(parts) + "Job completed: today\n"


def gamess(atoms, *parts, charge=0, run="GRADIENT"):
    lines = rows(atoms.positions / units.Bohr).splitlines(keepends=True)
    table = "".join(f" MY ATOM {z:7.1f} {line}" for z, line in zip(atoms.numbers, lines, strict=True))
    return (
        f" * GAMESS VERSION = 2018 *\n ATOM  ATOMIC  COORDINATES (BOHR)\n  CHARGE  X  Y  Z\n{table}\n"
        f" CHARGE OF MOLECULE  = {charge}\n SCFTYP=RHF  RUNTYP={run}\n"
        f" FINAL RHF ENERGY IS {atoms.get_potential_energy() / units.Hartree:.10f} AFTER 9 ITERATIONS\n"
        f"{''.join(parts)} EXECUTION OF GAMESS TERMINATED NORMALLY\n"
    )


def gamess_dipole(atoms, charge=0):
    centre = atoms.get_center_of_mass()
    dipole = (atoms.get_dipole_moment() - charge * centre) / units.Debye
    point = rows([[*centre / units.Bohr, charge]]).rstrip()
    heading = f" POINT 1  X  Y  Z (BOHR)  CHARGE\n{point} (A.U.)\n  DX  DY  DZ  /D/  (DEBYE)\n"
    return heading + rows([[*dipole, 1]])


def gamess_gradient(atoms):
    lines = rows(-atoms.get_forces() * units.Bohr / units.Hartree).splitlines(keepends=True)
    table = "".join(f" {i + 1:4d} MY ATOM {line}" for i, line in enumerate(lines))
    return f"  GRADIENT OF THE ENERGY\n{RULE}\n UNITS ARE HARTREE/BOHR  E'X  E'Y  E'Z\n{table}\n"
