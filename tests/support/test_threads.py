"""Work that is shared among threads."""

import time

import pytest

from ase_decaf.support.threads import share_out


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")


def test_results_are_taken_in_order_however_long_each_takes():
    taken = []
    share_out(lambda task: time.sleep(0.02 * (task % 17 == 0)) or task, list(range(60)), taken.append)
    assert taken == list(range(60))


def test_an_error_ends_the_work_and_reaches_the_caller():
    begun = []

    def work(task):
        begun.append(task)
        time.sleep(0.002)
        return 1 / (task - 4)

    with pytest.raises(ZeroDivisionError):
        share_out(work, list(range(2000)))
    assert len(begun) < 1000
