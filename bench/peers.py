"""The other implementations: R's robustbase and rrcov, and three Python packages."""

import contextlib
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import timed


class Timing(NamedTuple):
    seconds: float  # for one fit
    n_fitted: int  # the first members of the stack
    flat_answers: np.ndarray | None = None

    def answers(self, like):
        """The answers, as arrays shaped as those of `like` are beyond their first axis."""
        ends = np.cumsum([each[0].size for each in like])[:-1]
        parts = np.split(self.flat_answers.reshape(self.n_fitted, -1), ends, axis=1)
        return [part.reshape(-1, *each.shape[1:]) for part, each in zip(parts, like, strict=True)]


class R(NamedTuple):
    """A running R, which times its fits itself, so that starting and loading are not counted."""

    process: subprocess.Popen
    folder: Path
    versions: str

    def time(self, name, data, least=0.0, most=1e9):
        """Fit the members of `data` for at most about `most` seconds, and repeat up to `least`."""
        timing = self._ask(name, data, least, most)
        return timing and timing._replace(flat_answers=np.fromfile(self.folder / "answers"))

    def time_call(self, call, data, least, clock="wall"):
        """The mean time of an R expression in X, y, their data frame d and the design X1."""
        (self.folder / "call").write_text(call + "\n")
        return self._ask("call", data, least, clock)

    def _ask(self, name, data, *settings):
        count, n, p = data[0].shape
        np.concatenate([x.reshape(count, -1) for x in data], axis=1).tofile(self.folder / "data")
        print(name, count, n, p, len(data) - 1, *settings, file=self.process.stdin, flush=True)
        reply = _reply(self.process) or "failed: R has stopped"
        if reply.startswith("failed"):
            print(f"R's {name} at n={n}, p={p} {reply}", file=sys.stderr)
            return None
        n_fitted, seconds = reply.split()
        return Timing(float(seconds), int(n_fitted))


def _reply(process):
    replies = (line for line in iter(process.stdout.readline, "") if line.startswith("reply "))
    return next(replies, "").removeprefix("reply ").strip()


@contextlib.contextmanager
def start_r(n_threads):
    """R with so many BLAS threads, or None if R, robustbase or rrcov is not installed."""
    if not shutil.which("Rscript"):
        yield None
        return
    threads = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], str(n_threads))
    command = ["Rscript", str(Path(__file__).resolve().with_suffix(".R"))]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, cwd=folder, env=os.environ | threads, **pipes) as process,
    ):
        versions = _reply(process)
        yield R(process, Path(folder), versions) if versions else None


def _pylmrob(X, y):
    from pylmrob import LmRob

    return LmRob().fit(X, y, seed=0)


def _rlm_det_smm(X, y):
    from statsmodels.robust.resistant_linear_model import RLMDetSMM

    return RLMDetSMM(y, np.c_[np.ones(len(y)), X]).fit()


def _cov_det_mm(X):
    from statsmodels.robust.covariance import CovDetMM

    return CovDetMM(X).fit()


def _min_cov_det(X):
    from sklearn.covariance import MinCovDet

    return MinCovDet(random_state=0).fit(X)


class PythonPeer(NamedTuple):
    rival_of: str
    distribution: str
    module: str
    fit: Callable

    def is_installed(self):
        return importlib.util.find_spec(self.module) is not None

    def time(self, data, seconds, limit):
        """The time of a fit, over as many members as fill `seconds`.

        It is None if a trial on fewer rows suggests that one fit would take longer than `limit`.
        """
        first = [x[0] for x in data]
        n_rows = len(first[0])
        with warnings.catch_warnings(action="ignore"):
            self.fit(*(x[:: max(n_rows // 100, 1)] for x in first))  # warm-up
            for stride in (100, 10):
                trial = [x[::stride] for x in first]
                if len(trial[0]) >= 1000 and 10 * timed(lambda t=trial: self.fit(*t))[0] > limit:
                    return None
            times = []
            while not times or sum(times) < seconds:
                member = [x[len(times) % len(x)] for x in data]
                times.append(timed(lambda m=member: self.fit(*m))[0])
        return Timing(float(np.mean(times)), min(len(times), len(data[0])))


PYTHON_PEERS = {
    "pylmrob": PythonPeer("mm", "pylmrob", "pylmrob", _pylmrob),
    "RLMDetSMM": PythonPeer("mm", "statsmodels", "statsmodels", _rlm_det_smm),
    "CovDetMM": PythonPeer("s_scatter", "statsmodels", "statsmodels", _cov_det_mm),
    "MinCovDet": PythonPeer("mcd", "scikit-learn", "sklearn", _min_cov_det),
}
