"""The store keeps every label, exactly, and never mixes two kinds."""

import errno
import fcntl
import json
import os
import resource
import shutil
import socket

import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from conftest import FIXTURES

from ase_decaf.learning.locks import StoreBusy
from ase_decaf.learning.store import Store, read_labels
from ase_decaf.references.identity import identify
from ase_decaf.references.running import run_reference
from ase_decaf.workflows import make_reference

FIXTURE = FIXTURES / "store-format-1"


def label(seed, atoms=None, reference=None):
    atoms = atoms or bulk("Cu").repeat((2, 1, 1))
    atoms.rattle(0.05, seed=seed)
    return run_reference(reference or EMT(), atoms)


def assert_same(found, expected):
    for a, b in zip(found, expected, strict=True):
        assert a == b and a.info == b.info and a.calc.results.keys() == b.calc.results.keys()
        assert all(np.array_equal(a.calc.results[name], value) for name, value in b.calc.results.items())


@pytest.fixture
def filled(tmp_path):
    with Store(tmp_path) as store:
        store.claim(identify(EMT()))
        for seed in range(3):
            store.append(label(seed))
    return tmp_path


def test_labels_read_back_to_the_last_bit_also_with_ase(tmp_path):
    magnet, water = bulk("Ni"), molecule("H2O")
    water.info = {"charge": 0, "config_type": "md-300", "weight": 0.1, "checked": True}
    labels = [label(0), label(1, magnet), label(2, water, make_reference("xtb"))]
    with Store(tmp_path / "new" / "store") as store:
        for count, one in enumerate(labels, 1):
            store.append(one)
            assert_same(ase.io.read(store.path / "labels.extxyz", ":"), labels[:count])
        assert_same(store.labels(), labels)
        assert store.labels()[1].get_initial_magnetic_moments() == [0.6]


def test_label_is_synced_before_append_returns(filled, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_size))
    with Store(filled) as store:
        store.append(label(3))
    assert synced == [(filled / "labels.extxyz").stat().st_size]


@pytest.mark.filterwarnings("ignore:.*has lost 1 label")
def test_last_record_cut_at_any_byte_loses_nothing_earlier(filled):
    path, labels = filled / "labels.extxyz", read_labels(filled)
    whole = path.read_bytes()
    start = whole.rindex(b"2\nLattice")
    for end in [*range(start, len(whole), 13), start + 1, start + 2, len(whole) - 1]:
        for zeros in b"", b"\0" * 50:
            path.write_bytes(whole[:end] + zeros)
            assert len(read_labels(filled)) == 2 and path.read_bytes() == whole[:end] + zeros
            with Store(filled) as store:
                assert path.read_bytes() == whole[:start]
    with Store(filled) as store:
        store.append(labels[2])
    assert path.read_bytes() == whole


@pytest.mark.parametrize("old, new", [(b"2\nLattice", b"200\nLattice"), (b"\nCu ", b"\nCu oops ")])
def test_damage_before_the_end_is_reported_and_nothing_is_cut(filled, old, new):
    path = filled / "labels.extxyz"
    damaged = path.read_bytes().replace(old, new, 1)
    path.write_bytes(damaged)
    for _ in range(2):  # The first failure must not keep the lock.
        with pytest.raises(ValueError, match="damaged in label 0"):
            Store(filled)
    assert path.read_bytes() == damaged


def test_full_disk_loses_nothing_and_the_store_goes_on(filled):
    path = filled / "labels.extxyz"
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    with Store(filled) as store:
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 100, limits[1]))
        try:
            with pytest.raises(OSError, match="earlier labels are safe"):
                store.append(label(3))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert path.read_bytes() == before
        store.append(label(3))
        assert_same(store.labels(), [label(seed) for seed in range(4)])


def test_second_writer_is_refused_but_a_reader_is_not(filled):
    with Store(filled) as first:
        with pytest.raises(StoreBusy, match="another writer.*use another store$"):
            Store(filled)
        assert len(read_labels(filled)) == 3
    with pytest.raises(ValueError, match="closed"):
        first.append(label(3))
    Store(filled).close()


def test_a_running_job_of_an_earlier_release_keeps_the_store(filled):
    with open(filled / "lock", "w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(StoreBusy, match="another writer"):
            Store(filled)
    with Store(filled) as store:
        assert len(store.labels()) == 3


def fail_flock(monkeypatch, code):
    def unsupported(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", unsupported)


@pytest.mark.filterwarnings("error")
def test_without_flock_there_is_one_writer_and_an_earlier_lock_file_is_no_obstacle(tmp_path, monkeypatch):
    fail_flock(monkeypatch, errno.ENOSYS)
    (tmp_path / "lock").touch()
    with Store(tmp_path):
        for _ in range(2):
            with pytest.raises(StoreBusy, match="another writer"):
                Store(tmp_path)
    assert not (tmp_path / "lock.held").exists()


def test_a_file_system_whose_locks_fail_is_named(filled, monkeypatch):
    fail_flock(monkeypatch, errno.ENOLCK)
    with pytest.raises(OSError, match=f"cannot be locked .No locks available.*{filled}"):
        Store(filled)


def test_without_flock_the_message_says_which_file_to_delete(filled, monkeypatch):
    fail_flock(monkeypatch, errno.ENOSYS)
    with pytest.raises(StoreBusy, match=f"delete {filled}/lock.held"):  # It came with the store.
        Store(filled)
    (filled / "lock.held").unlink()
    with Store(filled):
        left = (filled / "lock.held").read_text().replace(socket.gethostname(), "another-node")
    (filled / "lock.held").write_text(left)
    with pytest.raises(StoreBusy, match=f"If no job is running, delete {filled}/lock.held"):
        Store(filled)
    (filled / "lock.held").unlink()
    with Store(filled) as store:
        assert len(store.labels()) == 3


def test_other_reference_is_refused(filled):
    with Store(filled) as store:
        for other in LennardJones(), EMT(asap_cutoff=True):
            with pytest.raises(ValueError, match=rf"reference EMT\(\), not {type(other).__name__}"):
                store.claim(identify(other))
        store.claim(identify(EMT()))


def test_other_charge_or_spin_is_refused_on_reference_or_structure(tmp_path):
    from tblite.ase import TBLite

    with Store(tmp_path) as store:
        store.claim(identify(make_reference("xtb")))
        store.append(label(0, molecule("H2O"), make_reference("xtb")))
    with Store(tmp_path) as store:
        with pytest.raises(ValueError, match="charge 0, not 1"):
            store.claim(identify(make_reference("xtb", charge=1, spin=1)))
        with pytest.raises(ValueError, match="spin 0, not 2"):
            store.claim(identify(make_reference("xtb", spin=2)))
        store.claim(identify(TBLite()))  # The same theory, which takes its state from the structure.
        store.check(molecule("H2O"))
        with pytest.raises(ValueError, match="charge 0, not -1"):
            store.check(molecule("H2O", charges=[-1, 0, 0]))
        with pytest.raises(ValueError, match="spin 0, not 2"):
            store.check(molecule("H2O", magmoms=[2, 0, 0]))


def test_store_with_no_label_takes_another_reference(tmp_path):
    with Store(tmp_path) as store:
        store.claim(identify(LennardJones()))
        store.check(molecule("H2O", charges=[1, 0, 0]))
    with Store(tmp_path) as store:
        store.claim(identify(EMT()))
        store.append(label(0))
    header = json.loads((tmp_path / "store.json").read_text())
    assert (header["reference"]["class"], header["charge"]) == ("EMT", 0)


@pytest.mark.parametrize("text, cause", [('{"format": 4}', "newer"), ('{"form', "damaged")])
def test_unreadable_header_says_why(filled, text, cause):
    (filled / "store.json").write_text(text)
    for opener in Store, read_labels:
        with pytest.raises(ValueError, match=cause):
            opener(filled)


def test_format_1_still_opens(tmp_path):
    with Store(shutil.copytree(FIXTURE, tmp_path / "store")) as store:
        store.claim(identify(EMT()))
        with pytest.raises(ValueError, match="LennardJones"):
            store.claim(identify(LennardJones()))
        store.append(label(3))
        for seed, found in enumerate(store.labels()):
            for name, value in label(seed).calc.results.items():
                assert found.calc.results[name] == pytest.approx(value, abs=1e-10)
        assert seed == 3
