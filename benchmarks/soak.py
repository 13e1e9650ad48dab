"""Long runs through Mosquitto, with every mishap at once. Arguments: seeds, messages for each."""

import sys
import tempfile
from pathlib import Path

from tests.live.soak import soak

if __name__ == "__main__":
    seeds, rows = [*map(int, sys.argv[1:]), *(5, 50_000)[len(sys.argv) - 1 :]]
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as folder:
            print(f"seed {seed}:", soak(Path(folder), seed, rows, kills=12, restarts=5), flush=True)
