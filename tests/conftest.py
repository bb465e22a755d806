import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=10)
settings.load_profile("seeded")

CHECKOUT = Path(__file__).parents[1]


@pytest.fixture
def run_process(tmp_path):
    """Run Python in an empty folder, on one or several MPI ranks."""

    def run(*arguments, ranks=1, paths=(), **options):
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        return subprocess.run(
            [*launcher, sys.executable, *map(str, arguments)],
            env=child_environment(*paths),
            **{"cwd": tmp_path, "capture_output": True, "text": True, "timeout": 400} | options,
        )

    return run


@pytest.fixture
def cli(run_process):
    return lambda *arguments, **options: run_process("-m", "firegoee", *arguments, **options)


def pytest_unconfigure():
    if petsc := sys.modules.get("petsc4py.PETSc"):
        petsc.Options()["options_left"] = False  # PETSc takes pytest's arguments for its own


def child_environment(*paths):
    inherited = filter(None, [os.environ.get("PYTHONPATH")])
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [CHECKOUT, *paths, *inherited]))}


# PyOP2 keeps the compiled kernels, so the work of loopy's own cache would be lost.
os.environ.setdefault("LOOPY_NO_CACHE", "1")

# Containers run as root, and a machine may have fewer cores than a test has ranks.
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT", "1")
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")
os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
