"""Imports point down the layers, and no code knows an estimator by its name."""

import ast
import sys
from pathlib import Path

import pytest

import robust_xp as rx
from robust_xp._record.estimator import Estimator, estimators

PACKAGE = Path(rx.__file__).parent
# From the bottom. A part may import from its own layer and from those below.
LAYERS = [
    "_util",
    "_backend",
    "_losses",
    "tuning losses",
    "_data _calibration datasets",
    "_native",
    "_core",
    "_projection _slopes _subpopulations",
    "_record _inference",
    "_gradients",
    "_checks",
    "_results",
    "_estimators",
    "_workflows",
    "_formula",
    "_hypotheses",
]
HEIGHT = {part: height for height, parts in enumerate(LAYERS) for part in parts.split()}
# Users name a theoretical model there as text, and no fit or record is involved.
BIAS_MODELS = PACKAGE / "bias" / "_asymptotic.py"
TOP = len(LAYERS)  # all else uses the estimators


def sources(folder):
    return {path: path.read_text("utf-8") for path in sorted(folder.rglob("*.py"))}


def imported_parts(source, package):
    """The package's top-level parts that a module imports anywhere; "" is the package itself."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            targets = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = list(package[: len(package) + 1 - node.level]) if node.level else []
            base += node.module.split(".") if node.module else []
            targets = [[*base, alias.name] for alias in node.names]
        else:
            continue
        yield from ("".join(target[1:2]) for target in targets if target[0] == "robust_xp")


def upward_imports(source, path):
    own = HEIGHT.get(path.parts[1].removesuffix(".py"), TOP)
    return [part for part in imported_parts(source, path.parts[:-1]) if HEIGHT.get(part, TOP) > own]


def test_imports_point_down():
    found = {
        str(path): upward
        for path, source in sources(PACKAGE).items()
        if (upward := upward_imports(source, path.relative_to(PACKAGE.parent)))
    }
    assert found == {}


@pytest.mark.parametrize(
    "source",
    [
        "def f():\n    from .._results.fit import Fit",
        "if TYPE_CHECKING:\n    from .. import _estimators",
        "import robust_xp",
        "from robust_xp._workflows.monitor import monitor",
    ],
)
def test_an_upward_import_is_seen(source):
    assert upward_imports(source, Path("robust_xp/_inference/new.py"))


def name_tests(source, names, records):
    """Lines that compare with an estimator's name or record, or key a table by its name."""

    def is_known(node):
        if isinstance(node, ast.Tuple | ast.List | ast.Set):
            return any(map(is_known, node.elts))
        if isinstance(node, ast.Attribute):
            return ast.unparse(node).endswith("estimator.name")
        if isinstance(node, ast.Name):
            return node.id in records
        return isinstance(node, ast.Constant) and node.value in names

    for node in ast.walk(ast.parse(source)):
        tested = []
        if isinstance(node, ast.Compare):
            tested = [node.left, *node.comparators]
        elif isinstance(node, ast.Dict):
            tested = node.keys
        elif isinstance(node, ast.MatchValue):
            tested = [node.value]
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(
            ("startswith", "endswith")
        ):
            tested = [node.func.value, *node.args]
        if any(map(is_known, tested)):
            yield node.lineno


def known_names():
    modules = [module for name, module in sys.modules.items() if name.startswith("robust_xp.")]
    records = {k for m in modules for k, x in vars(m).items() if isinstance(x, Estimator)}
    functions = {e.function.__name__ for e in estimators() if e.function}
    return {e.name for e in estimators()}, records | functions


def test_no_code_tests_an_estimators_name():
    known = known_names()
    found = {
        str(path): lines
        for path, source in sources(PACKAGE).items()
        if path != BIAS_MODELS and (lines := list(name_tests(source, *known)))
    }
    assert found == {}


@pytest.mark.parametrize(
    "source",
    [
        "kind == LTS",
        "estimator is mm_regression",
        "name in ('lts', 'lms')",
        "{'mcd_raw': 1}",
        "fit.estimator.name.endswith('_raw')",
    ],
)
def test_a_test_of_a_name_is_seen(source):
    assert list(name_tests(source, *known_names()))
