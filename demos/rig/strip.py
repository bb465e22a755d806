"""A heated copper strip on the wall clock, in place of a test rig. It knows nothing of firegoee.

Usage: python3 strip.py FOLDER
It takes its power from FOLDER/command, and keeps FOLDER/reading.json up to date. Unlike the model,
its heater lags, its sensors are off and coarse, and one of them glitches.
"""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np
from scipy.linalg import expm

CELLS, LENGTH, CAPACITY, CONDUCTIVITY, LOSS = 20, 0.03, 3.4e6, 390, 7e5
PLACES, OFFSETS = np.array([0.004, 0.015, 0.027]), np.array([0.1, -0.1, 0.05])

# Finite volumes. The last two unknowns are the heater's power and its command.
width, system = LENGTH / CELLS, np.zeros((CELLS + 2, CELLS + 2))
beside = np.eye(CELLS, k=1) + np.eye(CELLS, k=-1)
conduction = CONDUCTIVITY / width**2 * (beside - np.diag(beside.sum(axis=1)))
system[:CELLS, :CELLS] = (conduction - LOSS * np.eye(CELLS)) / CAPACITY
system[0, -2], system[-2, -2:] = 2e5 / (width * CAPACITY), (-10, 10)

folder, random, parent = Path(sys.argv[1]), np.random.default_rng(0), os.getppid()
state, last = np.zeros(CELLS + 2), time.time()
while os.getppid() == parent:
    time.sleep(0.02)
    now = time.time()
    state, last = expm((now - last) * system) @ state, now
    if (folder / "command").exists():
        state[-1] = float((folder / "command").read_text())
    true = 20 + np.interp(PLACES, width * (np.arange(CELLS) + 0.5), state[:CELLS])
    readings = np.round(16 * random.normal(true + OFFSETS, 0.05)) / 16
    readings[1] = 85 if random.random() < 0.08 else readings[1]
    message = {"time": now, "readings": readings.tolist(), "power": state[-1]}
    (folder / "next").write_text(json.dumps(message))
    (folder / "next").replace(folder / "reading.json")
