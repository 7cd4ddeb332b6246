"""Every public docstring describes each of its own parameters, where an editor can read it."""

import ast
import importlib
import inspect
import re
import textwrap
from pathlib import Path

import pytest

import robust_xp as rx

PACKAGE = str(Path(rx.__file__).parent)
MODULES = "bias datasets extend losses plot simulate sklearn tuning"
SECTION = re.compile(r"^Parameters\n-+\n(.*?)(?=^\S[^\n]*\n---|\Z)", re.DOTALL | re.MULTILINE)
ENTRY = re.compile(r"^(\S.*)\n((?: +.*\n?)+)", re.MULTILINE)
SENDS_ELSEWHERE = re.compile(r"\b[Aa]s\s+(in|for)\s+`[^`]")


def undescribed(function, docstring):
    """The parameters that have no text of their own under "Parameters"."""
    section = SECTION.search(docstring or "")
    described = {
        name.strip(" *")
        for names, text in ENTRY.findall(section[1] if section else "")
        if not SENDS_ELSEWHERE.search(text)
        for name in names.split(" :")[0].split(",")
    }
    parameters = inspect.signature(function).parameters
    return [name for name in parameters if name not in {*described, "self", "cls"}]


def written_docstring(definition):
    """From the source, since an editor does not run what would fill in a template."""
    return ast.get_docstring(ast.parse(textwrap.dedent(inspect.getsource(definition))).body[0])


def is_ours(value):
    """False for inherited functions, and for those that dataclasses or scikit-learn generate."""
    function = inspect.unwrap(value)
    return inspect.isfunction(function) and function.__code__.co_filename.startswith(PACKAGE)


def public_functions(module):
    """Each function, constructor and method, with the definition that has its docstring."""
    for value in (getattr(module, name) for name in module.__all__):
        if not inspect.isclass(value):
            yield value, value
            continue
        yield value.__init__, value
        for name, method in inspect.getmembers(value, inspect.isroutine):
            if not name.startswith("_"):
                yield method, method


@pytest.mark.parametrize("name", ["", *(f".{name}" for name in MODULES.split())])
def test_each_parameter_is_described(name):
    pytest.importorskip({".plot": "matplotlib", ".sklearn": "sklearn"}.get(name, "numpy"))
    module = importlib.import_module(f"robust_xp{name}")
    found = {pair for pair in public_functions(module) if is_ours(pair[0])}
    missing = {
        definition.__qualname__: names
        for function, definition in found
        if (names := undescribed(function, written_docstring(definition)))
    }
    assert found and not missing


def test_the_check_finds_each_kind_of_gap():
    def function(described, bare, elsewhere, absent, **options):
        """Mentions `absent` in passing.

        Parameters
        ----------
        bare : int
        described : int
            What it means.
        elsewhere
            As in `another`.
        **options
            Passed on.

        Returns
        -------
        absent : int
            A result.
        """

    assert undescribed(function, inspect.getdoc(function)) == ["bare", "elsewhere", "absent"]
