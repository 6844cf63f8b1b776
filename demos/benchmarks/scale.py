"""Times the command from start to finish, and its peak memory, from one row to a million.

The tables hold American Heston puts and calls, with new parameters every 1,000 rows. The last
lines price 10,000 distinct parameter sets on one core and on all.

    ./run python demos/benchmarks/scale.py
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RANGES = {"r": (0, 0.08), "q": (0, 0.04), "v0": (0.01, 0.25), "kappa": (0.5, 5)}
RANGES |= {"theta": (0.02, 0.16), "xi": (0.1, 1), "rho": (-0.9, 0)}


def write_table(path: Path, rows: int, per_set: int) -> None:
    import numpy as np
    import pandas as pd

    random = np.random.default_rng(0)
    table = {
        "type": random.choice(["put", "call"], rows),
        "style": "american",
        "spot": 100,
        "strike": random.uniform(70, 140, rows),
        "maturity": random.choice([7, 30, 61, 91, 182, 365, 730], rows) / 365,
    }
    for name, ends in RANGES.items():
        table[name] = random.uniform(*ends, -(-rows // per_set)).repeat(per_set)[:rows]
    pd.DataFrame(table).round(5).to_csv(path, index=False)


def measure(label: str, rows: int, per_set: int, cores: set[int]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "options.csv"
        # Written by a child, so that this process stays small: a child starts with its memory.
        writer = multiprocessing.get_context("fork").Process(
            target=write_table, args=(table, rows, per_set)
        )
        writer.start()
        writer.join()
        start = time.perf_counter()
        child = subprocess.Popen(
            [sys.executable, "-m", "rbfem", "price", table, "-o", table.with_stem("prices")],
            stderr=subprocess.DEVNULL,
            preexec_fn=lambda: os.sched_setaffinity(0, cores),
        )
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            sys.exit(f"pricing {label} failed")
        print(
            f"{label}: {time.perf_counter() - start:.2f} s, {usage.ru_maxrss / 1024:.0f} MB",
            flush=True,
        )


every_core = os.sched_getaffinity(0)
measure("one option, to warm the compile cache", 1, 1, every_core)
for count in (1, 100_000, 1_000_000):
    measure(f"{count:,} rows", count, 1000, every_core)
for cores in ({min(every_core)}, every_core):
    measure(f"10,000 parameter sets on {len(cores)} cores", 10_000, 1, cores)
