"""A run's folder. `summary.json` lists the finished steps, so writing it commits a step."""

import csv
import hashlib
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from firegoee._errors import StorageError
from firegoee._files import strict
from firegoee._files.atomic import write_atomically
from firegoee._files.groups import FORMAT
from firegoee._records import RECORDED, TABLES, Run, Step, WholeStep, as_dict
from firegoee._storage import paraview, stepfile

SUMMARY, TABLE = "summary.json", "summary.csv"
_OWN_FILES = re.compile(
    r"steps/\d{4,}\.h5"
    r"|paraview/(plant|controller)(\.pvd|/\d{4,}_\d{4,}\.vtu)"
    r"|plots/((norms|indicators|unknowns|snapshots|closed_loop|limits|observer)\.png|animation\.gif)"
)


def _own_files(path: Path) -> list[Path]:
    """The files below the summaries that a run writes, and no others."""
    files = (
        file for folder in ("steps", "paraview", "plots") for file in (path / folder).rglob("*")
    )
    return [file for file in files if _OWN_FILES.fullmatch(file.relative_to(path).as_posix())]


def summary_of(run: Run, closed: bool = True) -> dict[str, Any]:
    """The run in JSON's types."""
    return {
        "closed_loop_cost" if closed else "cost": run.cost,
        "steps": [as_dict(step) for step in run.steps],
    }


class Directory:
    def __init__(self, path: Path, kind: str, settings: dict[str, Any]) -> None:
        self.path, self.kind, self.settings = path, kind, settings
        self.format = FORMAT  # that of the summary as it was found
        self.steps: list[Step] = []
        self._checksums: list[str] = []
        self._frames: list[paraview.Entry] = []

    @staticmethod
    def holds_run(path: Path) -> bool:
        return (path / SUMMARY).exists() or any(f.suffix == ".h5" for f in _own_files(path))

    def start(self, overwrite: bool) -> None:
        """Begin an empty run. Files that are not a run's stay as they are."""
        self.check_vacant(self.path, overwrite)
        self.write_summaries()
        for file in _own_files(self.path):
            file.unlink()

    @staticmethod
    def check_vacant(path: Path, overwrite: bool) -> None:
        if path.exists() and not path.is_dir():
            raise StorageError(f"{path} is a file. Give a folder for the output.")
        taken = (path / SUMMARY).exists() or (path / TABLE).exists() or _own_files(path)
        if taken and not overwrite:
            raise StorageError(
                f"{path} already holds a run. Choose another folder, continue it with --resume "
                "(resume=True), or replace it with --overwrite (overwrite=True)."
            )

    @classmethod
    def open(cls, path: Path) -> "Directory":
        file = path / SUMMARY
        try:
            summary = json.loads(file.read_bytes())
            if summary["format"] > FORMAT:
                raise StorageError(
                    f"{path} has format {summary['format']}, newer than the format {FORMAT} that "
                    "this firegoee reads. Upgrade firegoee."
                )
            directory = cls(path, summary["kind"], dict(summary["settings"]))
            directory.format = summary["format"]
            directory._checksums = [str(step["sha256"]) for step in summary["steps"]]
        except OSError as error:
            raise StorageError(
                f"{path} holds no saved run: cannot read {file}: {error.strerror}."
            ) from None
        except (ValueError, KeyError, TypeError):
            raise StorageError(
                f"{file} is damaged. Restore it from a copy, or run again."
            ) from None
        for index, content in enumerate(directory.contents()):
            directory.steps.append(content.step)
            directory._frames += paraview.entries(index, content)
        return directory

    def _step_file(self, index: int) -> Path:
        return self.path / "steps" / f"{index:04d}.h5"

    def read(self, index: int) -> WholeStep:
        index = range(len(self._checksums))[index]
        file = self._step_file(index)
        try:
            data = file.read_bytes()
        except OSError as error:
            raise StorageError(
                f"The run is damaged: cannot read {file}: {error.strerror}."
            ) from None
        if hashlib.sha256(data).hexdigest() != self._checksums[index]:
            raise StorageError(
                f"{file} is damaged: its checksum is not the one in {SUMMARY}. Restore it from a "
                f"copy, or delete the entries from step {index} on in {SUMMARY} and resume."
            )
        return stepfile.decode(data)

    def contents(self) -> Iterator[WholeStep]:
        return map(self.read, range(len(self._checksums)))

    def append(self, content: WholeStep) -> None:
        index, data = len(self.steps), stepfile.encode(content)
        write_atomically(self._step_file(index), data)
        paraview.write_frames(self.path / "paraview", index, content)
        self.steps.append(content.step)
        self._checksums.append(hashlib.sha256(data).hexdigest())
        self._frames += paraview.entries(index, content)
        self.write_summaries()

    def write_summaries(self) -> None:
        summary = summary_of(Run(self.steps), self.kind == "mpc")
        for entry, checksum in zip(summary["steps"], self._checksums, strict=True):
            entry["sha256"] = checksum
        header = {"format": FORMAT, "kind": self.kind, "settings": self.settings}
        write_atomically(self.path / SUMMARY, strict.dumps(header | summary, indent=1).encode())
        write_atomically(self.path / TABLE, _as_csv(self.steps))
        paraview.write_collections(self.path / "paraview", self._frames)


def _as_csv(steps: list[Step]) -> bytes:
    """No cell begins with a user's name, which a spreadsheet could take for a formula."""
    rows = []
    for index, step in enumerate(steps):
        row: dict[str, Any] = as_dict(step) | {
            "step": index,
            "times": len(step.times),
            "dofs": sum(step.dofs),
        }
        sensors = set(step.readings)
        for table in TABLES:
            for name, numbers in row.pop(table).items():
                # Only these two tables have fields in common.
                while table == "parameters" and (name in sensors or f"deviation: {name}" in row):
                    name += " (parameter)"
                row |= {f"{part}: {name}": number for part, number in numbers.items()}
        row |= {f"rejected: {name}": name in step.rejected for name in step.readings}
        if step.reduction:
            row |= {"modes": step.reduction.modes, "enrichments": step.reduction.enrichments}
        rows.append(row | {f"violation: {name}": v for name, v in row["violations"].items()})
    names = dict.fromkeys(["step", *RECORDED, *(name for row in rows for name in row)])
    for name in (*TABLES, "violations", "rejected", "reduction"):
        del names[name]
    text = io.StringIO()
    writer = csv.DictWriter(text, names, extrasaction="ignore")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()
