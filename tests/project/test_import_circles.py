"""No module imports itself by way of others, even inside a function. Imports of types may."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import pytest

import robust_xp as rx

PACKAGE = Path(rx.__file__).parent


def run_time_imports(node):
    if isinstance(node, ast.Import | ast.ImportFrom):
        yield node
    is_for_types = isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING")
    for child in node.orelse if is_for_types else ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):
            yield from run_time_imports(child)


def circle(sources):
    """One circle among modules that are given by their paths, or None."""
    names = {
        path: ".".join(path.with_suffix("").parts).removesuffix(".__init__") for path in sources
    }
    modules, graph = set(names.values()), {}
    for path, source in sources.items():
        targets = set()
        for node in run_time_imports(ast.parse(source)):
            if isinstance(node, ast.Import):
                targets |= {alias.name for alias in node.names}
                continue
            relative = "." * node.level + (node.module or "")
            base = importlib.util.resolve_name(relative, ".".join(path.parent.parts))
            inner = (f"{base}.{alias.name}" for alias in node.names)
            targets |= {name if name in modules else base for name in inner}
        graph[names[path]] = targets & modules
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_the_package_has_no_circle():
    paths = PACKAGE.rglob("*.py")
    assert circle({x.relative_to(PACKAGE.parent): x.read_text("utf-8") for x in paths}) is None


@pytest.mark.parametrize(
    ("source", "is_circle"),
    [
        ("def f():\n    from .a import x", True),
        ("from . import a", True),
        ("from . import x", True),
        ("import p.a", True),
        ("if TYPE_CHECKING:\n    from .a import x", False),
        ("from . import c", False),
    ],
)
def test_a_circle_is_seen(source, is_circle):
    others = {"__init__": "from .a import x", "a": "from .b import x", "c": ""}
    sources = {Path("p", f"{name}.py"): text for name, text in (others | {"b": source}).items()}
    assert (circle(sources) is not None) == is_circle
