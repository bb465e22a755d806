"""Running a command as a process: standard output, error messages and exit codes."""

import linecache
import os
import sys
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from firegoee._cli import plugins
from firegoee._errors import Error, SolverError
from firegoee._files import strict
from firegoee._requirements import check_firedrake

_WAIT_FOR_RANKS = 5.0  # seconds


def execute(command: str, as_json: bool, options: dict[str, Any]) -> None:
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    try:
        check_firedrake()
    except ImportError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    try:
        with _stdout_to_stderr() if as_json else nullcontext(), _plain_warnings():
            # PETSc would read the command line as its own.
            arguments, sys.argv[1:] = sys.argv[1:], []
            commands = import_module("firegoee._cli.commands")
            sys.argv[1:] = arguments
            summary, show = getattr(commands, command)(**options)
    except Error as error:
        message = str(error) + _users_line(error, options.get("problem"))
        if error.run is not None and error.run.steps:
            message += (
                f"\nFinished steps: {len(error.run.steps)}, at a cost of {error.run.cost:.6g}."
            )
            message += _resume_hint(options)
        _fail(message, 1 if isinstance(error, SolverError) else 2, as_json)
    except KeyboardInterrupt:
        _fail("Interrupted." + _resume_hint(options), 130, as_json)
    if _world().rank == 0:
        print(strict.dumps(summary)) if as_json else show()


def _resume_hint(options: dict[str, Any]) -> str:
    if options.get("output") and "resume" in options:
        return f" Saved steps are in {options['output']}; continue with --resume."
    return ""


def _world() -> Any:
    return import_module("mpi4py.MPI").COMM_WORLD


def _fail(message: str, code: int, as_json: bool) -> NoReturn:
    """Exit; if the other ranks have not failed too, end them rather than leave them waiting."""
    world = _world()
    comm, request = world.Idup()
    limit = time.monotonic() + _WAIT_FOR_RANKS
    while not (together := request.Test()) and time.monotonic() < limit:
        time.sleep(0.01)
    if world.rank == 0 or not together:
        print(f"Error: {message}", file=sys.stderr, flush=True)
        if as_json:
            print(strict.dumps({"error": message}), flush=True)
    if not together:
        world.Abort(code)
    comm.barrier()  # so that no rank's exit ends the first before it has spoken
    comm.Free()
    sys.exit(code)


def _users_line(error: BaseException | None, problem: str | None) -> str:
    """The innermost line of the user's file that led to the error."""
    file, where = problem and plugins.source_file(problem), ""
    while error is not None and file:
        places = [(f.filename, f.lineno) for f in traceback.extract_tb(error.__traceback__)]
        if isinstance(error, SyntaxError):
            places.append((error.filename or "", error.lineno))
        for name, number in places:
            if Path(name) == file and number:
                where = f"\n  {name}, line {number}:\n    {linecache.getline(name, number).strip()}"
        error = error.__cause__
    return where


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Keep whatever a plugin or PETSc prints out of the JSON."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    def show(message: Any, *unused: Any) -> None:
        if _world().rank == 0:
            print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        yield
