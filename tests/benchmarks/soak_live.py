"""100,000 live steps of a small filter, with repeats, corrections, junk and checkpoints.

MREST_SOAK_STEPS sets another length.
"""

import gc
import logging
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.running import trial
from tests.running.live.plant import at, go_live

BLOCKS = 10


def deliver(live, k, noise):
    now = at(k)
    live.add("u", noise[0], now)
    live.add("fast", noise[1], now)
    if k % 10 == 0 and k > 20:
        for _ in range(2):
            live.add("lab", noise[2], at(k - 7))
    if k % 100 == 30:
        live.correct("lab", noise[3], at(k - 17))
    if k % 20 == 0:
        live.add("lab", np.nan, now)
    live.advance(now)


def main():
    length = int(os.environ.get("MREST_SOAK_STEPS", 100_000)) // BLOCKS
    rng, blocks = np.random.default_rng(0), []
    logging.getLogger("mrest_plugin.live").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "state.npz")
        with go_live(trial.make(), checkpoint=path) as live:
            for first in range(0, BLOCKS * length, length):
                for k in range(first, first + length):
                    deliver(live, k, rng.normal(size=4))
                gc.collect()
                blocks.append(sys.getallocatedblocks())
                print(
                    f"step {first + length:>8,}  {blocks[-1]:,} memory blocks  "
                    f"{live.waiting} waiting  checkpoint {path.stat().st_size / 1e3:.0f} kB",
                    flush=True,
                )
    assert blocks[-1] < blocks[1] + 2000, "memory grows"
