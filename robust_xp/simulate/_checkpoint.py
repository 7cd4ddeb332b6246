"""A folder that holds a study's definition and its finished chunks: docs/simulation.md."""

import io
import json
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ._chunks import Chunk, Outcome
from ._manifest import MANIFEST, Manifest, grown, places

_UNFINISHED = ".partial"


class Checkpoint:
    """The chunks in `folder`, whose study is `manifest`."""

    def __init__(self, folder: Path, manifest: Manifest, is_written: bool = True) -> None:
        self._folder, self._manifest, self._is_written = folder, manifest, is_written
        self._scenarios, self._estimators, self._measures = (
            places(manifest, group) for group in ("scenarios", "estimators", "measures")
        )

    @classmethod
    def open(cls, folder: Path, stored: Manifest | None, study: Manifest) -> "Checkpoint":
        """Start or grow the study in `folder`, or refuse the folder, untouched."""
        if stored is None:
            _write_manifest(folder, study)
            return cls(folder, study)
        manifest = grown(stored, study, folder, cls(folder, stored)._has_fits)
        # The manifest changes with the first new chunk, so a run that adds none leaves no trace.
        return cls(folder, manifest, is_written=manifest == stored)

    def save(self, scenario: str, number: int, chunk: Chunk) -> None:
        if not self._is_written:
            _write_manifest(self._folder, self._manifest)
            self._is_written = True
        header = {
            **self._header(scenario, number),
            "warnings": {name: x.message for name, x in chunk.items() if x.message is not None},
            "versions": {name: outcome.version for name, outcome in chunk.items()},
        }
        arrays: dict[str, Any] = {"header": np.array(json.dumps(header))}
        for name, outcome in chunk.items():
            e = self._estimators[name]
            arrays[f"status_{e}"] = outcome.status
            arrays |= {f"values_{e}_{m}": outcome.values[x] for x, m in self._measures.items()}
        content = io.BytesIO()
        np.savez(content, **arrays)
        path = self._path(scenario, number)
        path.parent.mkdir(exist_ok=True)
        _write(path, content.getvalue())

    def load(self, scenario: str, number: int) -> Chunk:
        """What the folder has of a chunk: nothing if it is missing, damaged or not this one.

        It lacks the estimators, and the replications, that the study has gained since it was saved.
        """
        try:
            content = io.BytesIO(self._path(scenario, number).read_bytes())
        except FileNotFoundError:
            return {}
        try:
            if zipfile.ZipFile(content).testzip() is not None:
                return {}
            content.seek(0)
            with np.load(content, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].item())
                chunk = {
                    name: self._outcome(name, arrays, header)
                    for name, e in self._estimators.items()
                    if f"status_{e}" in arrays
                }
        except Exception:  # damage shows as almost any error of zipfile, NumPy or json
            return {}
        columns = [x for y in chunk.values() for x in (y.status[:, None], *y.values.values())]
        is_whole = all(x.ndim == 2 and len(x) == len(columns[0]) for x in columns)
        return (
            chunk if is_whole and self._header(scenario, number).items() <= header.items() else {}
        )

    def numbers(self) -> dict[str, list[int]]:
        """For each scenario, the numbers of the chunks that have a file, in order."""
        found: dict[int, list[int]] = {}
        for path in self._folder.glob("chunks/*.npz"):
            if name := re.fullmatch(r"(0|[1-9][0-9]*)-(0|[1-9][0-9]*)", path.stem):
                found.setdefault(int(name[1]), []).append(int(name[2]))
        return {name: sorted(found.get(place, [])) for name, place in self._scenarios.items()}

    def _has_fits(self, estimator: str) -> bool:
        chunks = (self.load(x, i) for x, numbers in self.numbers().items() for i in numbers)
        return any(not chunk[estimator].is_void for chunk in chunks if estimator in chunk)

    def _outcome(self, name: str, arrays: Any, header: dict[str, Any]) -> Outcome:
        e = self._estimators[name]
        # A chunk of version 1 does not name its release, which is not the one that reads it.
        version = header.get("versions", {}).get(name, f"{self._manifest['written_by']} (format 1)")
        return Outcome(
            arrays[f"status_{e}"].ravel(),
            {label: arrays[f"values_{e}_{m}"] for label, m in self._measures.items()},
            header["warnings"].get(name),
            version,
        )

    def _header(self, scenario: str, number: int) -> dict[str, object]:
        return {"study": self._manifest["id"], "scenario": scenario, "chunk": number}

    def _path(self, scenario: str, number: int) -> Path:
        return self._folder / "chunks" / f"{self._scenarios[scenario]}-{number}.npz"


def size_of(chunk: Chunk) -> int:
    return next((len(outcome.status) for outcome in chunk.values()), 0)


def _write_manifest(folder: Path, manifest: Manifest) -> None:
    _write(folder / MANIFEST, json.dumps(manifest, indent=1).encode() + b"\n")


def _write(path: Path, content: bytes) -> None:
    """Give `path` all of `content` or leave it as it was, whenever the process dies."""
    unfinished = path.with_name(f".{path.name}{_UNFINISHED}")
    with unfinished.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    os.replace(unfinished, path)
