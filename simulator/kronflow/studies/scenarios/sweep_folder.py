"""The folder of results, and the journal by which an unfinished sweep resumes.

The journal's first line holds the inputs and versions, and each further line one finished run.
It is only appended to, and is removed once all results are in place.
"""

from __future__ import annotations

import contextlib
import json
import os
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from kronflow.io import export
from kronflow.model.errors import InputError, KronflowError, name_some
from kronflow.studies.scenarios.job import Record

JOURNAL = "unfinished.jsonl"
_MANIFEST = "files.json"
_OWN_NAME = re.compile(r"(result|files)\.json|(runs|outputs)\.csv|scenario\.toml|run-\d+")
_SYNC_SECONDS = 2.0


def require_free(folder: Path, *, overwrite: bool) -> None:
    """Refuse a folder in which results would replace something, unless they resume a sweep."""
    with _writing(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file. Give --out a folder.")
        if overwrite or not folder.exists() or (folder / JOURNAL).exists():
            return
        taken = sorted(path.name for path in folder.iterdir() if _OWN_NAME.fullmatch(path.name))
    if taken:
        raise InputError(
            f"{folder} already holds {name_some(taken, 3)}. Choose another folder with --out, "
            "or add --overwrite."
        )


class Journal:
    def __init__(self, folder: Path, provenance: Mapping[str, Any], *, overwrite: bool) -> None:
        self.folder, self._path = folder, folder / JOURNAL
        self.earlier: dict[int, Record] = {}
        with _writing(folder):
            self._made_folder = not folder.exists()
            if not (self._path.exists() and self._resume(provenance, overwrite)):
                export.write_text(self._path, json.dumps(provenance) + "\n")
            self._file = self._path.open("ab", buffering=0)
        self._synced = time.monotonic()

    def _resume(self, provenance: Mapping[str, Any], overwrite: bool) -> bool:
        with self._path.open("r+b") as file:
            header = _entry(file.readline()) or {}
            if header != provenance:
                if overwrite:
                    return False
                what = _differences(header, provenance)
                raise InputError(
                    f"{self.folder} holds an unfinished sweep, but {what} changed since. Choose "
                    "another folder with --out, or add --overwrite to start again."
                )
            end = file.tell()
            for line in file:
                if (record := _entry(line)) is not None and {"run", "row"} <= record.keys():
                    self.earlier[record["run"]] = record
                end += len(line) if line.endswith(b"\n") else 0
            file.truncate(end)  # A kill can tear the last line.
        return True

    def append(self, records: Sequence[Record]) -> None:
        """Written at once, which outlives a kill; synced now and then, against a power cut."""
        data = memoryview("".join(json.dumps(record) + "\n" for record in records).encode())
        with _writing(self.folder):
            while data:
                data = data[self._file.write(data) :]
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()

    def close(self) -> None:
        self._file.close()

    def discard(self) -> None:
        self.close()
        with _writing(self.folder):
            self._path.unlink(missing_ok=True)
        if self._made_folder:
            with contextlib.suppress(OSError):
                self.folder.rmdir()

    def finish(self, files: Mapping[str, str]) -> None:
        """Write the results, and remove what is left of those that they replace."""
        stale = [name for name in self._listed() if name not in files]
        listing = json.dumps(sorted(files), indent=1) + "\n"
        export.write_files(self.folder, {**files, _MANIFEST: listing}, overwrite=True)
        for path in (self.folder / name for name in stale):
            with contextlib.suppress(OSError):
                path.unlink()
                path.parent.rmdir()
        self.discard()

    def _listed(self) -> list[str]:
        try:
            names = json.loads((self.folder / _MANIFEST).read_bytes())
            return [n for n in names if re.fullmatch(r"outputs\.csv|run-\d+/\w+\.\w+", n)]
        except (OSError, ValueError, TypeError):
            return []


def _entry(line: bytes) -> Any:
    """None for a line that is torn or damaged; its run is done again."""
    try:
        entry = json.loads(line)
    except ValueError:
        return None
    return entry if isinstance(entry, dict) and line.endswith(b"\n") else None


def _differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    words = {"inputs": "{}", "versions": "the version of {}"}
    names = [
        form.format(name)
        for part, form in words.items()
        for name, value in new[part].items()
        if old.get(part, {}).get(name) != value
    ]
    return name_some(names or ["its input"], 4)


@contextlib.contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise KronflowError(
            f"Cannot write {folder}: {error.strerror or error}. Free some space and run it again, "
            "which keeps the finished runs, or choose another folder with --out."
        ) from None
