"""What the observer carries from one update to the next, and its group in a file."""

from typing import NamedTuple

import h5py
import numpy as np

from firegoee._files import groups
from firegoee._observer.bank import Bank


class FirstState(NamedTuple):
    """An estimate with the covariance `root @ root.T`, as at the start and in format 2.

    The root's rows are the state's unknowns, and then the parameters.
    """

    time: float
    state: np.ndarray
    parameters: np.ndarray
    root: np.ndarray


class FilterState(NamedTuple):
    """`state` is rows. The filters of the `bank` estimate its error in the columns of `basis`."""

    time: float
    state: np.ndarray
    parameters: np.ndarray
    deviations: np.ndarray
    basis: np.ndarray
    offsets: np.ndarray  # the patterns of the sensors' offsets, as columns
    intervals: np.ndarray  # the last few between updates
    inputs: np.ndarray  # rows of the last input, and of its running mean; empty at first
    readings: np.ndarray  # each sensor's last
    rejected: np.ndarray  # whether this update has left it out
    rejections: np.ndarray  # how many of its readings in a row were left out
    bank: Bank


def write_state(group: h5py.Group, known: FilterState | FirstState) -> None:
    arrays = known._asdict()
    if bank := arrays.pop("bank", None):
        groups.write(group.create_group("bank"), **bank._asdict())
    groups.write(group, **arrays)


def read_state(group: h5py.Group) -> FilterState | FirstState:
    if "bank" not in group:
        time, *arrays = groups.read(group, FirstState._fields)
        return FirstState(float(time), *arrays)
    time, *arrays = groups.read(group, FilterState._fields[:-1])
    return FilterState._make(
        [float(time), *arrays, Bank(*groups.read(group["bank"], Bank._fields))]
    )
