"""Writing a file so that a reader sees either all of it or none."""

import os
from contextlib import suppress
from pathlib import Path

from firegoee._errors import StorageError


def write_atomically(path: Path, data: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise StorageError(
            f"Cannot write {path}: {error.strerror}. What was saved before is intact. "
            "Remove the cause and go on."
        ) from None
