"""A long call shows a bar in a terminal, and nowhere else."""

import io
import sys
import time

import numpy as np
import pytest

import robust_xp as rx
from robust_xp._backend import map_members, progress

pytest.importorskip("tqdm")


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_A_BAR", 0)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_DRAWINGS", 0.005)


def shown(monkeypatch, stream, n_members, awaited, patience):
    """What is drawn while the last member, alone in its tile, waits for a text to appear."""

    def work(tile, _):
        deadline = time.monotonic() + patience
        while tile[0] == n_members - 1 and time.monotonic() < deadline:
            if awaited in stream.getvalue():
                break
            time.sleep(0.005)
        return tile

    monkeypatch.setattr(sys, "stderr", stream)
    with rx.configure(n_threads=1):
        map_members(work, np.arange(n_members), None, bytes_each=2**30)
    return stream.getvalue()


@pytest.mark.parametrize(("n_members", "text"), [(4, "3/4"), (1, "Fitting: 00:0")])
def test_a_terminal_gets_a_bar_or_a_clock(monkeypatch, n_members, text):
    assert text in shown(monkeypatch, Terminal(), n_members, text, 30)


def test_a_file_gets_nothing(monkeypatch):
    assert not shown(monkeypatch, io.StringIO(), 2, "Fitting", 0.3)


def test_it_can_be_turned_off(monkeypatch):
    with rx.configure(progress=False):
        assert not shown(monkeypatch, Terminal(), 2, "Fitting", 0.3)


def test_a_short_call_gets_nothing(monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_A_BAR", 1000)
    assert not shown(monkeypatch, Terminal(), 2, "Fitting", 0.1)


def test_tqdm_is_not_needed(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    assert not shown(monkeypatch, Terminal(), 2, "Fitting", 0.1)
