"""Small programs that play VASP, ORCA and Gaussian behind ASE's real calculators: ``stand_ins.py CODE``.

They read the input and write the output in the codes' formats, with the habits that matter to a label: sorted
atoms, turned molecules, the origin of a dipole and restart files. The physics is a Morse potential and point
charges. They import nothing heavy, so that a launch takes milliseconds.
"""

import os
import re
import sys
from itertools import product
from math import exp, sqrt

BOHR, HARTREE, DEBYE, KBAR = 0.52917721, 27.211386, 0.20819434, 1 / 1602.1766
ELEMENTS = {"H": (1, 1.008, 0.40), "N": (7, 14.007, 0.61), "O": (8, 15.999, 0.56)}  # number, mass, radius
ELEMENTS |= {"Cu": (29, 63.546, 1.28), "Ag": (47, 107.868, 1.40)}
VALENCE, PER_CHARGE, PER_SPIN = 11, 5.0, 0.3  # electrons of each atom in VASP, and eV
TURN = [[0.36, 0.48, -0.8], [-0.8, 0.6, 0.0], [0.48, 0.64, 0.6]]  # to Gaussian's standard orientation
AXES = range(3)


def times(row, matrix):
    return [sum(row[i] * matrix[i][k] for i in AXES) for k in AXES]


def morse(symbols, positions, cell=None):
    """The energy, the forces and the derivative of the energy by the strain."""
    shifts = [times(n, cell) for n in product((-1, 0, 1), repeat=3)] if cell else [[0, 0, 0]]
    energy, forces, virial = 0.0, [[0.0] * 3 for _ in symbols], [[0.0] * 3 for _ in AXES]
    for i, j, shift in product(range(len(symbols)), range(len(symbols)), shifts):
        arm = [positions[j][k] + shift[k] - positions[i][k] for k in AXES]
        r = sqrt(sum(x * x for x in arm))
        if r == 0 or (cell and r > 3.3):  # No pair of the crystals here is near that distance.
            continue
        rest = 1.55 if symbols[i] == symbols[j] == "H" else ELEMENTS[symbols[i]][2] + ELEMENTS[symbols[j]][2]
        depth, decay = 0.3 if cell else 3.0, exp(-1.6 * (r - rest))
        energy += depth * (decay**2 - 2 * decay) / 2
        slope = 3.2 * depth * (decay - decay**2) / r
        for k in AXES:
            forces[i][k] += slope * arm[k]
            virial[k] = [virial[k][m] + slope * arm[k] * arm[m] / 2 for m in AXES]
    return energy, forces, virial


def dipole(symbols, positions, charge, origin=(0, 0, 0)):
    """Each hydrogen has 0.4 e, and the other atoms share the rest."""
    rest = (charge - 0.4 * symbols.count("H")) / (len(symbols) - symbols.count("H"))
    charges = [0.4 if symbol == "H" else rest for symbol in symbols]
    return [sum(q * (x[k] - origin[k]) for q, x in zip(charges, positions, strict=True)) for k in AXES]


def centre(positions, weights):
    return [sum(w * x[k] for w, x in zip(weights, positions, strict=True)) / sum(weights) for k in AXES]


def read(name):
    with open(name) as file:
        return file.read()


def write(name, text):
    with open(name, "w") as file:
        file.write(text)


def restart(name, system):
    """Like ORCA, stop at the wavefunction of another system. Each launch is noted in a file."""
    found = os.path.exists(name)
    with open("launches", "a") as file:
        file.write("restart\n" if found else "fresh\n")
    if found and read(name) != system:
        sys.exit(f"{name} belongs to another system")
    write(name, system)


def displaced(positions):
    """With STAND_IN_SHIFT, the code moves an atom although its input does not say so."""
    positions[-1][0] += float(os.environ.get("STAND_IN_SHIFT", 0))
    return positions


def atoms_in(text):
    rows = re.findall(r"(?m)^([A-Z][a-z]?)(?:\(\S+\))? +(\S+) +(\S+) +(\S+) *$", text)
    rows = [row for row in rows if row[0] in ELEMENTS]
    return [row[0] for row in rows], displaced([[float(x) for x in row[1:]] for row in rows])


CHARGES = {"Cu": 0.5, "Ag": -1.5}  # the Born charges of Cu3Ag


def vasp():
    tags = dict(reversed(re.findall(r"(\w+) = ([^#\n;]*[^#\s;])", read("INCAR"))))  # The first of two counts.
    lines = [line.split() for line in read("POSCAR").splitlines()]
    cell = [[float(x) for x in line] for line in lines[2:5]]
    symbols = [name for name, count in zip(lines[5], lines[6], strict=True) for _ in range(int(count))]
    positions = displaced([[float(x) for x in line] for line in lines[8 : 8 + len(symbols)]])
    electrons, polarised = float(tags.get("NELECT", VALENCE * len(symbols))), tags.get("ISPIN") == "2"
    guess = sum(int(n) * float(x) for n, x in re.findall(r"(\d+)\*(\S+)", tags.get("MAGMOM", "")))
    moment = float(tags.get("NUPDOWN", guess)) if polarised else 0.0
    restart("WAVECAR", f"{symbols} {tags.get('MAGMOM')}")
    energy, forces, virial = morse(symbols, positions, cell)
    energy += PER_CHARGE * (VALENCE * len(symbols) - electrons) + PER_SPIN * moment
    normals = [
        [cell[i - 2][k - 2] * cell[i - 1][k - 1] - cell[i - 2][k - 1] * cell[i - 1][k - 2] for k in AXES]
        for i in AXES
    ]
    volume = sum(x * y for x, y in zip(cell[0], normals[0], strict=True))
    scaled = [[sum(x[k] * normal[k] for k in AXES) / volume % 1 for normal in normals] for x in positions]

    def table(name, rows):
        return f'<varray name="{name}">' + "".join(f"<v>{numbers(row, 8)}</v>" for row in rows) + "</varray>"

    place = f"<crystal>{table('basis', cell)}</crystal>{table('positions', scaled)}"
    energies = f'<energy><i name="e_fr_energy">{energy}</i><i name="e_0_energy">{energy + 0.01}</i></energy>'
    kinds = "".join(f"<rc><c>{symbol}</c></rc>" for symbol in symbols)
    levels = '<set><set comment="kpoint 1"><r>0 1</r></set></set>' * (1 + polarised)
    isif = tags.get("ISIF", "0" if "LHFCALC" in tags else "2")
    stress = table("stress", [[-x / volume / KBAR for x in row] for row in virial]) if isif != "0" else ""
    sets = (
        "".join(f"<v>{numbers([CHARGES[x] * (i == k) for k in AXES], 3)}</v>" for i in AXES) for x in symbols
    )
    born = "".join(f"<set>{each}</set>" for each in sets)
    born = f'<array name="born_charges"><dimension/>{born}</array>' if "LEPSILON" in tags else ""
    write(
        "vasprun.xml",
        f"<modeling><kpoints>{table('kpointlist', [[0, 0, 0]])}{table('weights', [[1]])}</kpoints>"
        f'<atominfo><array name="atoms"><set>{kinds}</set></array></atominfo>'
        f'<structure name="initialpos">{place}</structure><calculation><scstep>{energies}</scstep>'
        f"<structure>{place}</structure>{table('forces', forces)}{stress}{energies}{born}"
        f"<eigenvalues><array><set>{levels}</set></array></eigenvalues>"
        '<dos><i name="efermi">0</i></dos></calculation></modeling>',
    )
    limit = int(tags.get("NELM", 60))
    ending = "because EDIFF is reached" if limit > 12 else "EDIFF was not reached (unconverged)"
    write(
        "OUTCAR",
        f" vasp.6.4.2\n NBANDS= 1\n NELM = {limit};\n --- Iteration 1( {min(limit, 12)}) ---\n"
        f" number of electron  {electrons} magnetization {moment}\n --- aborting loop {ending} ---\n",
    )


def orca():
    head, body = read(sys.argv[2]).split("*xyz")
    (charge, multiplicity), (symbols, positions) = map(int, body.split()[:2]), atoms_in(body)
    restart("orca.gbw", str(symbols))
    energy, forces, _ = morse(symbols, positions)
    energy += PER_CHARGE * charge + PER_SPIN * (multiplicity - 1)
    origin = centre(positions, [ELEMENTS[symbol][1] for symbol in symbols])
    print("* O   R   C   A *")
    print(f"Total Charge Charge .... {charge}\nCARTESIAN COORDINATES (ANGSTROEM)\n{'-' * 33}")
    for symbol, position in zip(symbols, positions, strict=True):
        print(f"  {symbol} {numbers(position, 6)}")
    print(f"\nNumber of atoms ... {len(symbols)}\nSCF CONVERGED AFTER 9 CYCLES")
    print(f"Sum of atomic charges: {charge}\nFINAL SINGLE POINT ENERGY {energy / HARTREE:.12f}")
    if "engrad" in head.lower() and "STAND_IN_NO_GRADIENT" not in os.environ:
        print("ORCA SCF GRADIENT CALCULATION")
        slopes = "".join(f"{-x * BOHR / HARTREE:.12f}\n" for force in forces for x in force)
        write("orca.engrad", f"# The current gradient in Eh/bohr\n#\n{slopes}#\n# The atomic numbers\n")
    x, y, z = (f"{x / BOHR:.6f}" for x in origin)
    if os.environ.get("STAND_IN_VERSION") == "5":
        print(f"The origin for moment calculation is the CENTER OF MASS  = ( {x}, {y} {z})")
    else:
        print(f"Position of electric origin             ... {x} {y} {z}")
    print(
        "Total Dipole Moment    :", numbers([x / BOHR for x in dipole(symbols, positions, charge, origin)], 9)
    )
    print("****ORCA TERMINATED NORMALLY****")


def gaussian():
    text = sys.stdin.read()
    route, rule = text.partition("\n\n")[0].lower(), " " + "-" * 69
    charge, multiplicity = map(int, re.search(r"(?m)^(-?\d+) (\d+)$", text).groups())
    symbols, positions = atoms_in(text)
    elements = [ELEMENTS[symbol][0] for symbol in symbols]
    energy, forces, _ = morse(symbols, positions)
    energy += PER_CHARGE * charge + PER_SPIN * (multiplicity - 1)

    def show(title, rows):
        print(f"{title:>44}\n{rule}\n Center Atomic Atomic Coordinates\n Number Number Type X Y Z\n{rule}")
        for index, (number, row) in enumerate(zip(elements, rows, strict=True), 1):
            print(f"{index:7}{number:11}{0:12}    {numbers(row, 6)}")
        print(rule)

    print(f" Entering Gaussian System\n Gaussian, Inc.\n Charge = {charge} Multiplicity = {multiplicity}")
    if "STAND_IN_LARGE" not in os.environ:  # Gaussian leaves this table out above 50 atoms.
        show("Input orientation:", positions)
    if turned := "nosymm" not in route:
        middle = centre(positions, elements)
        positions = [times([x[k] - middle[k] for k in AXES], TURN) for x in positions]
        show("Standard orientation:", positions)
    excited = "td" in route.split()
    print(f" SCF Done:  E(RB3LYP) = {(energy - 4 * excited) / HARTREE:.10f}     A.U. after    9 cycles")
    if excited:
        print(f" Total Energy, E(TD-HF/TD-DFT) = {energy / HARTREE:.10f}")
    x, y, z = (f"{x / DEBYE:.4f}" for x in dipole(symbols, positions, charge))
    print(" Population analysis using the SCF Density.")
    print(f" Dipole moment (field-independent basis, Debye):\n    X= {x}    Y= {y}    Z= {z}  Tot= 0.0")
    if "force" in route:
        print(" ***** Axes restored to original set *****" if turned else "")
        print(f"{rule}\n Center     Atomic          Forces (Hartrees/Bohr)\n Number Number X Y Z\n{rule}")
        for index, (number, force) in enumerate(zip(elements, forces, strict=True), 1):
            print(f"{index:7}{number:9}    {numbers([x * BOHR / HARTREE for x in force], 9)}")
    print(f"{rule}\n Normal termination of Gaussian 16")


def numbers(row, decimals):
    return " ".join(f"{x:{decimals + 6}.{decimals}f}" for x in row)


if __name__ == "__main__":
    {"vasp": vasp, "orca": orca, "gaussian": gaussian}[sys.argv[1]]()
