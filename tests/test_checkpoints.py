"""A controller and an observer that are saved, killed and restored."""

import hashlib
import io
import json
import shutil
import signal

import h5py
import numpy as np
import pytest
from conftest import CHECKOUT
from service import continued, made

import firegoee as fg

DATA = CHECKOUT / "tests/data"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    return np.array(list(continued(folder, 6).values())), folder


def test_restored_at_every_step_they_give_the_same_inputs(unbroken, tmp_path):
    inputs = {}
    for steps in range(1, 7):
        inputs |= continued(tmp_path, steps)
    assert np.array(list(inputs.values())) == pytest.approx(unbroken[0], rel=1e-9)


def test_seconds_since_1970_give_the_same_inputs(unbroken, tmp_path):
    inputs = continued(tmp_path, 6, start=1.8e9)
    assert np.array(list(inputs.values())) == pytest.approx(unbroken[0], rel=1e-5)


KILL = """
import os, signal, sys
from pathlib import Path
sys.path.append(sys.argv[1])
import service
remaining, sync = int(sys.argv[2]), os.fsync

def killing(descriptor):
    global remaining
    remaining -= 1
    if not remaining:
        os.ftruncate(descriptor, 10)
        signal.raise_signal(signal.SIGKILL)
    sync(descriptor)

os.fsync = killing
service.continued(Path("."), 6)
"""


@pytest.mark.parametrize("writes", [6, pytest.param(7, marks=pytest.mark.slow)])
def test_killed_while_saving_they_give_the_same_inputs(unbroken, run_process, tmp_path, writes):
    assert run_process("-c", KILL, CHECKOUT / "tests", writes).returncode == -signal.SIGKILL
    inputs = continued(tmp_path, 6)
    assert 1 < len(inputs) < 6
    assert np.array(list(inputs.values())) == pytest.approx(unbroken[0][list(inputs)], rel=1e-9)


def newer(data):
    with h5py.File(buffer := io.BytesIO(data[:-32]), "r+") as file:
        file.attrs["format"] = 99
    return buffer.getvalue() + hashlib.sha256(buffer.getvalue()).digest()


@pytest.mark.parametrize("kind", ["controller", "observer"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: b"", "damaged"),
        (lambda data: data[:-100], "damaged"),
        (lambda data: data[:5000] + bytes([data[5000] ^ 1]) + data[5001:], "damaged"),
        (newer, "newer.*Upgrade"),
    ],
)
def test_a_bad_file_is_refused_by_name_and_changes_nothing(
    unbroken, tmp_path, kind, change, message
):
    owner, bad = getattr(made(), kind), tmp_path / "bad.h5"
    owner.restore(unbroken[1] / f"{kind}.h5")
    owner.save(tmp_path / "before.h5")
    bad.write_bytes(change((unbroken[1] / f"{kind}.h5").read_bytes()))
    with pytest.raises(fg.StorageError, match=f"bad.h5.*{message}"):
        owner.restore(bad)
    owner.save(tmp_path / "after.h5")
    assert (tmp_path / "after.h5").read_bytes() == (tmp_path / "before.h5").read_bytes()


@pytest.mark.parametrize("kind", ["controller", "observer"])
def test_anothers_file_is_refused(unbroken, kind):
    folder, other = unbroken[1], {"controller": "observer", "observer": "controller"}[kind]
    with pytest.raises(fg.StorageError, match=f"{kind}.h5 is from another.*dynamics changed"):
        getattr(made(diffusion=0.2), kind).restore(folder / f"{kind}.h5")
    with pytest.raises(fg.StorageError, match=f"holds a saved {other}"):
        getattr(made(), kind).restore(folder / f"{other}.h5")
    with pytest.raises(fg.StorageError, match=r"Cannot read.*missing\.h5"):
        getattr(made(), kind).restore(folder / "missing.h5")


def test_a_controller_that_has_not_stepped_can_be_saved(unbroken, tmp_path):
    made().controller.save(tmp_path / "new.h5")
    controller = made().controller
    controller.restore(unbroken[1] / "controller.h5")
    controller.restore(tmp_path / "new.h5")
    assert controller.step(0, 0).mean() == pytest.approx(made().controller.step(0, 0).mean())


def test_files_of_format_3_are_restored(unbroken, tmp_path):
    inputs = continued(shutil.copytree(DATA / "checkpoints-3", tmp_path / "old"), 6)
    assert list(inputs) == [3, 4, 5]
    assert np.array(list(inputs.values())) == pytest.approx(unbroken[0][3:], rel=0.05)


def test_files_are_hdf5_with_their_version(unbroken):
    with h5py.File(unbroken[1] / "observer.h5") as file:
        assert (file.attrs["format"], file.attrs["kind"]) == (3, "observer")
        assert json.loads(file["settings"][()])["substeps"] == 4
