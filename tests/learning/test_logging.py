"""What happens unseen is logged, and shown only on request."""

import logging

import pytest
from ase.build import molecule
from ase.calculators.emt import EMT
from click.testing import CliRunner
from conftest import rattled

from ase_decaf import DECAF
from ase_decaf.cli import main
from ase_decaf.learning.schedule import Schedule


def test_calls_checks_rebuilds_and_calibration_are_logged(caplog, monkeypatch, capsys):
    calc = DECAF(reference=EMT(), threshold=0)
    monkeypatch.setattr(Schedule, "is_due", lambda *_: True)
    with caplog.at_level(logging.INFO, "ase_decaf"):
        for seed in range(3):
            calc.threshold = 1e6 * (seed == 2)
            calc.get_forces(rattled(molecule("N2"), 0.03, seed))
    for expected in (
        "Reference call 1: the model has no forces",
        "Reference call 2: forces_std is",
        "Reference call 3: a routine check",
        "Rebuilding the model: the labels have grown from 1 to 2",
        "Calibration from 2 checks",
    ):
        assert expected in caplog.text
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(("before", "after"), [([], []), (["--verbose"], []), ([], ["-v"]), (["-v"], ["-v"])])
def test_verbose_shows_the_log_once_and_leaves_no_handler(before, after, tmp_path):
    command = ["relax", "N2", "--reference", "emt", "--store", str(tmp_path)]
    result = CliRunner().invoke(main, before + command + after)
    assert result.exit_code == 0, result.output
    assert result.stderr.count("Reference call 1:") == bool(before or after)
    logger = logging.getLogger("ase_decaf")
    assert (logger.handlers, logger.level) == ([], logging.NOTSET)
