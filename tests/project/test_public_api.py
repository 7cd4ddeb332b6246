"""The public names and signatures are those of public_api.txt.

After a deliberate addition, rewrite that file with ``python -m tests.project.test_public_api``.
"""

import dataclasses
import enum
import importlib
import inspect
import re
from pathlib import Path

import pytest

import robust_xp as rx

PINS = Path(__file__).parents[1] / "public_api.txt"
REFERENCE = Path(__file__).parents[2] / "docs" / "reference"
MODULES = ["bias", "datasets", "extend", "losses", "plot", "simulate", "sklearn", "tuning"]


def exported(module):
    return {
        name: value
        for name in sorted(module.__all__)
        if not inspect.ismodule(value := getattr(module, name))
    }


def signature(function):
    """Without annotations, and with defaults that print alike in every process."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "cls")
    ]
    return re.sub(r"<function (\S+) at \w+>", r"\1", str(inspect.Signature(parameters)))


def describe(path, value):
    if isinstance(value, enum.EnumType):
        return [f"{path}.{member.name} = {member.value}" for member in value]
    if not inspect.isclass(value):
        return [path + signature(value) if callable(value) else path]
    own = [cls for cls in value.__mro__ if cls.__module__.startswith("robust_xp")]
    fields = (
        [field.name for field in dataclasses.fields(value)]
        if dataclasses.is_dataclass(value)
        else []
    )
    fields += getattr(value, "_fields", ())
    # A result with private fields is made by the library alone, so its constructor is no promise.
    constructed = any("__init__" in vars(cls) for cls in own)
    constructed &= not any(name.startswith("_") for name in fields)
    lines = [path + signature(value) if constructed else path]
    for name in sorted({*fields, *(name for cls in own for name in vars(cls))}):
        if not re.match(r"_|set_\w+_request", name):  # scikit-learn adds the latter
            member = None if name in fields else getattr(value, name)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            lines.append(f"{path}.{name}{signature(member) if is_method else ''}")
    return lines


def public_api():
    modules = [rx, *(importlib.import_module(f"robust_xp.{name}") for name in MODULES)]
    return [
        line
        for module in modules
        for name, value in exported(module).items()
        for line in describe(f"{module.__name__}.{name}", value)
    ]


def test_names_and_signatures_are_pinned():
    pytest.importorskip("sklearn")
    pytest.importorskip("matplotlib")
    assert public_api() == PINS.read_text("utf-8").splitlines()


def test_whatever_takes_arrays_is_marked_public():
    """Without `@public` a call would not follow its device. `refit` only passes data on."""
    pytest.importorskip("matplotlib")
    take_no_array = {"configure", "config_context", "tuning_constant", "loss_properties"}
    things = {**exported(rx), **{f"plot.{k}": x for k, x in exported(rx.plot).items()}}
    for name, value in things.items():
        if dataclasses.is_dataclass(value):
            methods = inspect.getmembers(value, inspect.isfunction)
            assert all(
                hasattr(x, "__wrapped__") for k, x in methods if k[0] != "_" and k != "refit"
            ), name
        elif inspect.isfunction(value) and name not in take_no_array:
            assert hasattr(value, "__wrapped__"), name


def test_the_source_of_every_public_name_can_be_read():
    pytest.importorskip("sklearn")
    for module in rx, rx.losses, rx.simulate, rx.sklearn:
        for name, value in exported(module).items():
            if inspect.isclass(value) or inspect.isfunction(value):
                assert f" {name}" in inspect.getsource(value)


def test_no_other_module_is_public():
    package = Path(rx.__file__).parent
    found = [
        *package.glob("[!_]*.py"),
        *(path.parent for path in package.glob("[!_]*/__init__.py")),
    ]
    assert sorted(path.stem for path in found) == MODULES


def test_the_reference_covers_every_name():
    pages = "".join(page.read_text("utf-8") for page in REFERENCE.glob("*.md"))
    covered = set(re.findall(r"^::: robust_xp\.(\w+)$", pages, re.MULTILINE))
    in_tuning = set(exported(rx.tuning))
    assert {*exported(rx), *MODULES} - in_tuning - {"__version__"} - covered == set()


if __name__ == "__main__":
    PINS.write_text("".join(f"{line}\n" for line in public_api()), "utf-8")
