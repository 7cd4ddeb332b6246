"""The default number of threads, on a made-up machine of 16 cores."""

import os

import pytest

from robust_xp._backend import cores

V1 = "4:memory:/other\n3:cpu,cpuacct:/pod/job\n2:cpuset:/other"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(cores, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cores, "_HIERARCHIES", tmp_path)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    return tmp_path


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 16),
        ({"membership": "0::/", "cpu.max": "max 100000\n"}, 16),
        ({"membership": "0::/", "cpu.max": "250000 100000\n"}, 3),
        ({"membership": "0::/", "cpu.max": "10000 100000\n"}, 1),
        ({"membership": "0::/", "cpu.max": "6400000 100000\n"}, 16),
        ({"membership": "0::/a/b", "a/cpu.max": "2000 1000", "a/b/cpu.max": "4000 1000"}, 2),
        ({"membership": "0::/not/mounted", "cpu.max": "400000 100000"}, 4),
        ({"membership": V1, **version_1("cpu/pod/job", 500000), **version_1("cpu", -1)}, 5),
        ({"membership": V1, **version_1("cpu", 200000), **version_1("cpu/other", 100000)}, 2),
        ({"membership": "nonsense", "cpu.max": ""}, 16),
    ],
)
def test_cgroup_quotas(machine, files, expected):
    for name, text in files.items():
        (machine / name).parent.mkdir(parents=True, exist_ok=True)
        (machine / name).write_text(text)
    assert cores.default_threads() == expected


@pytest.mark.parametrize(
    ("value", "expected"), [("3", 3), (" 4,2", 4), ("64", 16), ("0", 16), ("", 16), ("-1", 16)]
)
def test_omp_num_threads(machine, monkeypatch, value, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    assert (cores.default_threads(), cores.available_cores()) == (expected, 16)
