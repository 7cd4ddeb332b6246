"""Run the quick start or the tests, in a virtual environment that this script sets up.

    python3 run.py quickstart
    python3 run.py test [pytest's arguments]
    python3 run.py install [extras]

The environment is the folder .venv beside this file. Delete it to start afresh. The C++ is compiled
again whenever it has changed, which takes about a minute.
"""

import hashlib
import os
import re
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


def requirements(*extras):
    """What the project needs, with the `extras` and those that they name."""
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    found = list(project["dependencies"])
    for item in (item for extra in extras for item in project["optional-dependencies"][extra]):
        own = re.fullmatch(r"robust-xp\[(.*)\]", item)
        found += requirements(*own[1].split(",")) if own else [item]
    return list(dict.fromkeys(found))


def pip_install(what, *arguments, sources=()):
    """Install `what`, unless that was last done here with these arguments and `sources`."""
    state = hashlib.sha256(repr((ROOT, arguments)).encode())
    for path in sources:
        state.update(path.read_bytes())
    stamp = VENV / f"installed {what}"
    if stamp.exists() and PYTHON.exists() and stamp.read_text() == state.hexdigest():
        return
    print(f"Installing {what} into {VENV} ...", flush=True)
    if not (PYTHON.exists() and any(PYTHON.parent.glob("pip*"))):
        run(sys.executable, "-m", "venv", VENV)
    run(PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *arguments)
    stamp.write_text(state.hexdigest())


def install(*extras):
    pip_install(" ".join(["the", *extras, "requirements"]), *requirements(*extras))
    compiled = sorted((ROOT / "robust_xp/_native/src").iterdir())
    sources = [ROOT / "pyproject.toml", ROOT / "CMakeLists.txt", *compiled]
    pip_install("robust_xp", "--no-deps", "--editable", ".", sources=sources)


def main(arguments):
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"robust_xp needs Python 3.11 or later, but this is {sys.version.split()[0]}.")
    if arguments == ["quickstart"]:
        install()
        run(PYTHON, "examples/quickstart.py")
    elif arguments[:1] == ["test"]:
        install("test")
        run(PYTHON, "-m", "pytest", "-n", "2", "--dist", "worksteal", *arguments[1:], **ONE_THREAD)
    elif arguments[:1] == ["install"]:
        install(*arguments[1:])
    elif arguments in (["-h"], ["--help"]):
        print(__doc__)
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(sys.argv[1:])
