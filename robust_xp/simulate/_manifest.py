"""A checkpoint's study.json: what its study is, and how that may grow. See docs/simulation.md."""

import json
from collections.abc import Callable, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import robust_xp

from ._chunks import Methods
from ._difference import difference
from ._identity import describe, digest
from ._scenarios import Scenario
from ._tally import Layout

FORMAT = "robust_xp study"
VERSION = 2
MANIFEST = "study.json"

Manifest = dict[str, Any]

_SETTINGS = ("n_replications", "seed", "dtype")
_GROUPS = ("scenarios", "estimators", "measures")
_MOST_CHANGES_NAMED = 5


def stored_study(folder: Path) -> Manifest | None:
    """The manifest in `folder`, or None if a study may start there."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"The checkpoint {folder} is a file, but a checkpoint is a folder.")
    if not (folder / MANIFEST).exists():
        if any(not path.name.startswith(".") for path in folder.glob("*")):
            raise ValueError(
                f"The checkpoint folder {folder} holds other files and no {MANIFEST}. Name a new "
                "or empty folder."
            )
        return None
    try:
        study = json.loads((folder / MANIFEST).read_bytes())
        is_newer = study["format"] == FORMAT and study["version"] > VERSION
        if not is_newer:
            _check_manifest(study)
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{folder / MANIFEST} is damaged or is not a study's, so the chunks beside it cannot "
            "be trusted. Restore it, or name a new folder. The only edit that it allows is to set "
            f"a definition to null. ({type(error).__name__}: {error})"
        ) from error
    if is_newer:
        raise ValueError(
            f"The checkpoint {folder} has format version {study['version']}, and this release "
            f"reads up to version {VERSION}. Upgrade robust_xp."
        )
    return study


def manifest_of(layout: Layout, scenarios: Mapping[str, Scenario], methods: Methods) -> Manifest:
    """The manifest with which a study starts."""

    def entries(functions: Mapping[str, object]) -> list[dict[str, object]]:
        return [{"name": name, "definition": describe(x)} for name, x in functions.items()]

    study: Manifest = {
        "n_replications": layout.n_replications,
        "seed": layout.seed,
        "dtype": methods.placement.dtype,
        "scenarios": entries(scenarios),
        "estimators": entries(methods.estimators),
        "measures": entries(methods.measures),
    }
    for entry in study["scenarios"]:
        entry["chunk_size"] = layout.chunk_sizes[entry["name"]]
        entry["parameters"] = {k: _plain(x) for k, x in layout.parameters[entry["name"]].items()}
    for entry in study["measures"]:
        entry["summary"], entry["baseline"] = layout.summaries[entry["name"]]
    head = {"format": FORMAT, "version": VERSION, "written_by": robust_xp.__version__}
    return _sealed({**head, "id": digest(study), **study})


def grown(
    stored: Manifest, study: Manifest, folder: Path, has_fits: Callable[[str], bool]
) -> Manifest:
    """`stored` with what `study` adds to it. Every entry keeps its place, which chunks go by.

    An estimator that has made no fit may be mended or dropped: its entry loses its name.
    """
    changes = [
        f"{key} was {stored[key]} and is now {study[key]}"
        for key in _SETTINGS
        if (stored[key] > study[key] if key == "n_replications" else stored[key] != study[key])
    ]
    merged = {**stored, "version": VERSION, "n_replications": study["n_replications"]}
    for group in _GROUPS:
        new = {entry["name"]: entry for entry in study[group]}
        merged[group] = []
        for old in stored[group]:
            name = old["name"]
            change = None if name is None else _change(group, old, new.get(name), stored)
            if name is None or (change and group == "estimators" and not has_fits(name)):
                merged[group].append(old | {"name": None})
            elif change:
                changes.append(change)
                new.pop(name, None)
            else:
                merged[group].append(new.pop(name) | {"definition": old["definition"]})
        merged[group] += new.values()
        if group == "measures":
            changes += [f"measure {name!r} is new, and fits are not kept" for name in new]
    if changes:
        n_more = len(changes) - _MOST_CHANGES_NAMED
        named = [*changes[:_MOST_CHANGES_NAMED], *([f"and {n_more} more"] if n_more > 0 else [])]
        raise ValueError(
            f"The checkpoint {folder} belongs to a different study: {'; '.join(named)}. A study "
            "may only gain replications, scenarios and estimators. Restore its definition, or name "
            "a new folder."
        )
    return _sealed(merged)


def layout_of(study: Manifest) -> Layout:
    """Version 1 has the summaries and the parameters only inside the definitions."""
    summaries, parameters = {}, {}
    for entry in study["measures"]:
        source = entry if study["version"] > 1 else entry["definition"]
        if source is None:
            raise ValueError(
                f"The definition of the measure {entry['name']!r} is null, so this version 1 "
                "checkpoint does not say how to summarise it. Get the results from simulate.run."
            )
        summaries[entry["name"]] = source["summary"], source.get("baseline")
    for entry in study["scenarios"]:
        call = entry["definition"] if isinstance(entry["definition"], dict) else {}
        bound = entry.get("parameters", call.get("keywords", {}) if "function" in call else {})
        parameters[entry["name"]] = {name: _parameter(x) for name, x in bound.items()}
    return Layout(
        study["n_replications"],
        study["seed"],
        {entry["name"]: entry["chunk_size"] for entry in study["scenarios"]},
        parameters,
        list(places(study, "estimators")),
        summaries,
    )


def places(study: Manifest, group: str) -> dict[str, int]:
    return {x["name"]: place for place, x in enumerate(study[group]) if x["name"] is not None}


def _change(
    group: str, old: dict[str, Any], new: dict[str, Any] | None, stored: Manifest
) -> str | None:
    what = f"{group[:-1]} {old['name']!r}"
    if new is None:
        return f"{what} is gone"
    sizes = old.get("chunk_size"), new.get("chunk_size")
    # A study of one chunk is the same with any larger chunk size.
    if (
        sizes[0] != sizes[1]
        and min(old["chunk_size"], new["chunk_size"]) < stored["n_replications"]
    ):
        return f"in {what}, chunk_size was {sizes[0]} and is now {sizes[1]}"
    # A user who knows that a change is harmless sets the stored definition to null.
    found = old["definition"] is not None and difference(old["definition"], new["definition"])
    return f"in {what}, {found}" if found else None


def _plain(parameter: Any) -> object:
    if parameter is None or isinstance(parameter, bool | str):
        return parameter
    return int(parameter) if isinstance(parameter, Integral) else describe(float(parameter))


def _parameter(stored: object) -> object:
    if isinstance(stored, dict) and "float" in stored:
        return float(stored["float"])
    return json.dumps(stored) if isinstance(stored, dict | list) else stored


def _sealed(study: Manifest) -> Manifest:
    return study | {"checksum": _checksum(study)}


def _checksum(study: Manifest) -> str:
    """Covers all that says what a chunk's arrays are, so that no edit can relabel them."""
    names = [[entry["name"] for entry in study[group]] for group in _GROUPS]
    sizes = [entry["chunk_size"] for entry in study["scenarios"]]
    covered = [study["id"], *(study[key] for key in _SETTINGS), *names, sizes]
    if study["version"] > 1:
        covered.append([[entry["summary"], entry["baseline"]] for entry in study["measures"]])
    return digest(covered)


def _check_manifest(study: Manifest) -> None:
    if study["format"] != FORMAT or study["version"] not in range(1, VERSION + 1):
        raise ValueError("The format is unknown.")
    if study["checksum"] != _checksum(study):
        raise ValueError("The checksum does not match.")
    if not all("definition" in entry for group in _GROUPS for entry in study[group]):
        raise ValueError("A definition is missing.")
