"""A folder that holds a study's definition and its finished chunks: docs/simulation.md."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ._chunks import Chunk
from ._identity import difference, digest

FORMAT = "robust_xp study"
VERSION = 1

_MANIFEST = "study.json"
_UNFINISHED = ".partial"
_SETTINGS = ("n_replications", "seed", "dtype")
_GROUPS = ("scenarios", "estimators", "measures")


def stored_study(folder: Path) -> dict[str, Any] | None:
    """The manifest in `folder`, or None if a study may start there."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"The checkpoint {folder} is a file, but a checkpoint is a folder.")
    if not (folder / _MANIFEST).exists():
        if any(not path.name.startswith(".") for path in folder.glob("*")):
            raise ValueError(
                f"The checkpoint folder {folder} holds other files and no {_MANIFEST}. Name a new "
                "or empty folder."
            )
        return None
    try:
        study = json.loads((folder / _MANIFEST).read_bytes())
        is_newer = study["format"] == FORMAT and study["version"] > VERSION
        if not is_newer:
            _check_manifest(study)
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{folder / _MANIFEST} is damaged or is not a study's, so the chunks beside it cannot "
            "be trusted. Restore it, or name a new folder. The only edit that it allows is to set "
            f"a definition to null. ({type(error).__name__}: {error})"
        ) from error
    if is_newer:
        raise ValueError(
            f"The checkpoint {folder} has format version {study['version']}, and this release "
            f"reads up to version {VERSION}. Upgrade robust_xp."
        )
    return study


class Checkpoint:
    """Opens `folder` for `study`, or refuses it, untouched, if it holds another."""

    def __init__(self, folder: Path, study: dict[str, Any]) -> None:
        stored = stored_study(folder)
        if stored is None:
            head = {"format": FORMAT, "version": VERSION, "written_by": __version__}
            stored = {**head, "id": digest(study), **study}
            stored["checksum"] = _checksum(stored)
            folder.mkdir(parents=True, exist_ok=True)
            _write(folder / _MANIFEST, json.dumps(stored, indent=1).encode() + b"\n")
        elif changes := _changes(stored, study):
            more = f"; and {len(changes) - 5} more" if len(changes) > 5 else ""
            raise ValueError(
                f"The checkpoint {folder} belongs to a different study: {'; '.join(changes[:5])}"
                f"{more}. Restore the study's definition, or name a new folder."
            )
        self._folder, self._id = folder / "chunks", stored["id"]
        self._folder.mkdir(exist_ok=True)
        self._scenarios, self._estimators, self._measures = (
            {entry["name"]: place for place, entry in enumerate(stored[group])} for group in _GROUPS
        )

    def save(self, scenario: str, index: int, chunk: Chunk) -> None:
        header = {**self._header(scenario, index), "warnings": chunk.warnings}
        arrays: dict[str, Any] = {"header": np.array(json.dumps(header))}
        for name, e in self._estimators.items():
            arrays[f"status_{e}"] = chunk.status[name]
            for label, m in self._measures.items():
                arrays[f"values_{e}_{m}"] = chunk.values[name, label]
        content = io.BytesIO()
        np.savez(content, **arrays)
        _write(self._path(scenario, index), content.getvalue())

    def load(self, scenario: str, index: int, size: int) -> Chunk | None:
        """The chunk, or None if it is missing, damaged or not this one."""
        try:
            content = io.BytesIO(self._path(scenario, index).read_bytes())
        except FileNotFoundError:
            return None
        try:
            if zipfile.ZipFile(content).testzip() is not None:
                return None
            content.seek(0)
            with np.load(content, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].item())
                chunk = Chunk({}, {}, header["warnings"])
                for name, e in self._estimators.items():
                    chunk.status[name] = arrays[f"status_{e}"].reshape(size)
                    for label, m in self._measures.items():
                        chunk.values[name, label] = arrays[f"values_{e}_{m}"]
        except Exception:  # damage shows as almost any error of zipfile, NumPy or json
            return None
        is_whole = all(x.ndim == 2 and len(x) == size for x in chunk.values.values())
        return (
            chunk if is_whole and self._header(scenario, index).items() <= header.items() else None
        )

    def _header(self, scenario: str, index: int) -> dict[str, Any]:
        return {"study": self._id, "scenario": scenario, "chunk": index}

    def _path(self, scenario: str, index: int) -> Path:
        return self._folder / f"{self._scenarios[scenario]}-{index}.npz"


def _checksum(study: dict[str, Any]) -> str:
    """Covers all that says what a chunk's arrays are, so that no edit can relabel them."""
    names = [[entry["name"] for entry in study[group]] for group in _GROUPS]
    sizes = [entry["chunk_size"] for entry in study["scenarios"]]
    return digest([study["id"], *(study[key] for key in _SETTINGS), *names, sizes])


def _check_manifest(study: dict[str, Any]) -> None:
    if (study["format"], study["version"]) != (FORMAT, VERSION):
        raise ValueError("The format is unknown.")
    if study["checksum"] != _checksum(study):
        raise ValueError("The checksum does not match.")
    if not all("definition" in entry for group in _GROUPS for entry in study[group]):
        raise ValueError("A definition is missing.")


def _changes(stored: dict[str, Any], study: dict[str, Any]) -> list[str]:
    changes = [
        f"{key} was {stored[key]} and is now {study[key]}"
        for key in _SETTINGS
        if stored[key] != study[key]
    ]
    for group in _GROUPS:
        before, now = ({entry["name"]: entry for entry in x[group]} for x in (stored, study))
        for name in before | now:
            what = f"{group[:-1]} {name!r}"
            if name not in before or name not in now:
                changes.append(f"{what} is {'gone' if name in before else 'new'}")
                continue
            old, new = before[name], now[name]
            if old.get("chunk_size") != new.get("chunk_size"):
                changes.append(
                    f"in {what}, chunk_size was {old['chunk_size']} and is now {new['chunk_size']}"
                )
            # A user who knows that a change is harmless sets the stored definition to null.
            if old["definition"] is not None and (
                found := difference(old["definition"], new["definition"])
            ):
                changes.append(f"in {what}, {found}")
    return changes


def _write(path: Path, content: bytes) -> None:
    """Give `path` all of `content` or leave it as it was, whenever the process dies."""
    unfinished = path.with_name(f".{path.name}{_UNFINISHED}")
    with unfinished.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    os.replace(unfinished, path)
