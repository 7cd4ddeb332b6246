"""Run the quick start or the tests, in a virtual environment that this script sets up.

    python3 run.py quickstart
    python3 run.py test [pytest's arguments]

The environment is the folder .venv beside this file. Delete it to start afresh.
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
# Two workers share the cores, so each keeps to one thread.
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def run(*command, **environment):
    status = subprocess.call(list(map(str, command)), cwd=ROOT, env={**os.environ, **environment})
    if status:
        sys.exit(status)


def install(target):
    """Install `target`, unless it was installed for this folder and this pyproject.toml."""
    state = f"{ROOT} {target}".encode() + (ROOT / "pyproject.toml").read_bytes()
    stamp = VENV / f"installed-{hashlib.sha256(state).hexdigest()[:16]}"
    if stamp.exists() and PYTHON.exists():
        return
    print(f"Installing robust_xp and what it needs into {VENV} ...", flush=True)
    if not (PYTHON.exists() and any(PYTHON.parent.glob("pip*"))):
        run(sys.executable, "-m", "venv", VENV)
    run(PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "-e", target)
    stamp.touch()


def main(arguments):
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"robust_xp needs Python 3.11 or later, but this is {sys.version.split()[0]}.")
    if arguments == ["quickstart"]:
        install(".")
        run(PYTHON, "examples/quickstart.py")
    elif arguments[:1] == ["test"]:
        install(".[test]")
        run(PYTHON, "-m", "pytest", "-n", "2", "--dist", "worksteal", *arguments[1:], **ONE_THREAD)
    elif arguments in (["-h"], ["--help"]):
        print(__doc__)
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(sys.argv[1:])
