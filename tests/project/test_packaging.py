"""The library needs only its required dependencies, and says which extra brings any other."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import robust_xp as rx

ROOT = Path(__file__).parents[2]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
OPTIONAL = {
    "xarray",
    *("array_api_strict", "cupy", "dask", "distributed", "formulaic", "jax", "matplotlib"),
    *("pandas", "polars", "pyarrow", "sklearn", "torch", "tqdm"),
}
WITHOUT_OPTIONAL = f"""
import sys

class Absent:
    def find_spec(self, name, path=None, target=None):
        if name in {OPTIONAL}:
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Absent())
"""


def output_of(code):
    result = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], cwd=ROOT, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_the_import_is_light():
    added = output_of(
        "import sys, numpy, scipy.special; before = set(sys.modules); import robust_xp;"
        "print(*set(sys.modules) - before)"
    ).split()
    assert "robust_xp" in added
    assert not {name.partition(".")[0] for name in added} & {*OPTIONAL, "narwhals"}
    assert not set(added) & {"scipy.linalg", "scipy.optimize", "scipy.stats"}


def test_the_quick_start_needs_no_extra():
    code = WITHOUT_OPTIONAL + "import runpy; runpy.run_path('examples/quickstart.py')"
    output = output_of(code)
    assert "by MM regression: 0.110" in output
    assert "stack=(1000,): 1000 OK" in output


def test_a_missing_extra_is_named():
    code = """
import robust_xp as rx
from robust_xp import *
for use in lambda: rx.formula("y ~ x", {}), lambda: rx.sklearn:
    try:
        use()
    except ImportError as error:
        print(error)
"""
    hints = re.findall(r'pip install "\.\[(\w+)\]"', output_of(WITHOUT_OPTIONAL + code))
    assert hints == ["formula", "sklearn"]


def test_every_extra_that_a_message_names_exists():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "robust_xp").rglob("*.py"))
    named = set(re.findall(r'require\("[\w.]+", "(\w+)"\)', source))
    assert {"formula", "sklearn"} <= named <= set(PYPROJECT["optional-dependencies"])


def test_the_version_is_stated_alike():
    assert rx.__version__ == PYPROJECT["version"]
