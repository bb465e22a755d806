"""One object's state in one file: HDF5, followed by the SHA-256 digest of those bytes."""

import hashlib
import io
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import h5py

from firegoee import _checks, _parallel
from firegoee._errors import StorageError
from firegoee._files import fingerprints, strict
from firegoee._files.atomic import write_atomically
from firegoee._files.groups import FORMAT

T = TypeVar("T")
_DIGEST = hashlib.sha256().digest_size


def _path(path: Any) -> Path:
    _checks.instance(path, str | os.PathLike, "`path`", "a file's name")
    if (path := Path(path)).is_dir():
        raise StorageError(f"{path} is a folder. Give a file's name.")
    return path


def save(
    path: Any, kind: str, settings: dict[str, Any], write: Callable[[h5py.File], None]
) -> None:
    path = _path(path)

    def written() -> None:
        with h5py.File(buffer := io.BytesIO(), "w") as file:
            file.attrs.update(format=FORMAT, kind=kind)
            file["settings"] = strict.dumps(settings)
            write(file)
        data = buffer.getvalue()
        write_atomically(path, data + hashlib.sha256(data).digest())

    _parallel.on_root(written)


def load(
    path: Any,
    kind: str,
    settings_for: Callable[[dict[str, Any]], dict[str, Any]],
    read: Callable[[h5py.File], T],
) -> T:
    """`settings_for` gets the saved settings, and returns those that they must equal."""
    path = _path(path)
    with _parallel.failing_together():
        try:
            whole = path.read_bytes()
        except OSError as error:
            raise StorageError(f"Cannot read {path}: {error.strerror}.") from None
        data = whole[:-_DIGEST]
        if not data or hashlib.sha256(data).digest() != whole[-_DIGEST:]:
            raise StorageError(
                f"{path} is damaged, or is no saved {kind}: its checksum is wrong. Use a copy, or "
                "start without it."
            )
    with h5py.File(io.BytesIO(data), "r") as file:
        if file.attrs["format"] > FORMAT:
            raise StorageError(
                f"{path} has format {file.attrs['format']}, newer than the format {FORMAT} that "
                "this firegoee reads. Upgrade firegoee."
            )
        if file.attrs["kind"] != kind:
            raise StorageError(f"{path} holds a saved {file.attrs['kind']}, and no {kind}.")
        saved = json.loads(file["settings"][()])
        if changes := fingerprints.differences(saved, strict.plain(settings_for(saved))):
            raise StorageError(
                f"{path} is from another problem or {kind}: {'; '.join(changes)}. Make the {kind} "
                "as it was made then, or start without the file."
            )
        return read(file)
