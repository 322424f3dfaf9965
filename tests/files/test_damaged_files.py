"""A file that is cut short or damaged gives a clear error, or some of its true values, and never others."""

import io
import re
import shutil

import ase.io
import numpy as np
import pytest
import specimens as made
from hypothesis import given, settings
from hypothesis import strategies as st
from specimens import COMPUTED, alloy, ionic_step, outcar, read_with_warnings
from test_outputs import WATERS, gaussian_step

SET = [alloy(0), alloy(1), alloy(2, "AuCu")]


def extended_xyz():
    ase.io.write(text := io.StringIO(), SET, "extxyz")
    return text.getvalue()


TEXTS = {
    "set.xyz": extended_xyz(),
    "OUTCAR": outcar(SET[0], *map(ionic_step, SET[:2])) + outcar(SET[2], ionic_step(SET[2])),
    "vasprun.xml": made.vasprun(*((atoms, [1.0]) for atoms in SET[:2])),
    "ML_AB": made.ml_ab(SET),
    "set.cfg": made.mtp(SET, ("Cu", "Au")),
    "run.dump": made.dump(SET[:2]),
    "gaussian.log": made.gaussian(*(gaussian_step(atoms) for atoms in WATERS[::2])),
    "orca.out": made.orca(*map(made.orca_step, WATERS)),
    "md.castep": made.castep(*map(made.castep_step, SET[:2])),
    "onetep.out": made.onetep(SET[0], *map(made.onetep_step, SET[:2])),
    "gamess.log": made.gamess(WATERS[0], made.gamess_dipole(WATERS[0]), made.gamess_gradient(WATERS[0])),
    **{name: (COMPUTED / name).read_text() for name in ("cp2k-md.out", "espresso-relax.out", "nwchem.out")},
}
seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module", params=TEXTS)
def specimen(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("damaged")
    shutil.copytree(COMPUTED, folder, dirs_exist_ok=True)
    path = folder / request.param
    path.write_text(TEXTS[request.param])
    return path, TEXTS[request.param], read_with_warnings(path, elements="Cu,Au")[0]


def is_part_of(atoms, true):
    if list(atoms.symbols) != list(true.symbols) or set(atoms.calc.results) - set(true.calc.results):
        return False
    pairs = [(value, true.calc.results[name]) for name, value in atoms.calc.results.items()]
    pairs += [(atoms.positions, true.positions), (atoms.cell.array, true.cell.array)]
    return all(np.allclose(*pair, rtol=0, atol=2e-6) for pair in pairs)


def assert_true_or_refused(path, text, truth):
    path.write_text(text)
    try:
        found, _ = read_with_warnings(path, elements="Cu,Au")
    except ValueError as error:
        assert re.match(rf"{re.escape(str(path))}: (frame \d|\d+ frames|it holds no|its format)", str(error))
        return
    remaining = iter(truth)
    assert found and all(any(is_part_of(atoms, true) for true in remaining) for atoms in found)


def rows_of_numbers(text):
    return [match.span() for match in re.finditer(r"(?m)^.*\d\.\d+ +-?\d+\.\d+.*\n", text)]


@seeded
@given(data=st.data())
def test_cut_anywhere(specimen, data):
    path, text, truth = specimen
    assert_true_or_refused(path, text[: data.draw(st.integers(0, len(text) - 1))], truth)


@seeded
@given(data=st.data(), copies=st.sampled_from([0, 2]))
def test_row_lost_or_repeated(specimen, data, copies):
    path, text, truth = specimen
    start, end = data.draw(st.sampled_from(rows_of_numbers(text)))
    assert_true_or_refused(path, text[:start] + text[start:end] * copies + text[end:], truth)


@seeded
@given(data=st.data(), stray=st.sampled_from(["x", "?", ",", "\0", "********"]))
def test_stray_character_in_a_number(specimen, data, stray):
    path, text, truth = specimen
    place = data.draw(st.sampled_from([match.end() for match in re.finditer(r"\d\.\d(?=\d\d)", text)]))
    assert_true_or_refused(path, text[:place] + stray + text[place + 1 :], truth)


@pytest.mark.parametrize("ending, whole", [("0.97000", True), ("0.9", False), ("0", False)])
def test_last_line_without_its_line_break(tmp_path, ending, whole):
    (path := tmp_path / "a.xyz").write_text(
        f"2\nenergy=1\nO 0.00000 0.00000 0.10000\nH 0.00000 0.00000 {ending}"
    )
    if whole:
        assert read_with_warnings(path)[0][0].positions[1, 2] == 0.97
    else:
        with pytest.raises(ValueError, match="a.xyz: frame 0: .*cut short within its last number"):
            read_with_warnings(path)
