"""Re-prices a large fleet in a process of its own, which reads the ledger's file, so that no booking waits for it."""

import contextlib
import os
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from aggregator.pricing import sampling
from aggregator.pricing.reprice import Pricing, PricingInput, reprice
from aggregator.storage.sqlite import sample_entries

_WITHIN_S = 300.0


def price(snapshot: PricingInput, state_dir: Path) -> Pricing:
    """Slow: call it off the daemon's thread."""
    if snapshot.members is not None:
        return reprice(snapshot)
    done = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        input=pickle.dumps((snapshot, state_dir)),
        stdout=subprocess.PIPE,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        timeout=_WITHIN_S,
        check=True,
    )
    pricing: Pricing = pickle.loads(done.stdout)
    return pricing


def _main() -> None:
    with contextlib.suppress(OSError):
        os.nice(19)
    snapshot, state_dir = pickle.load(sys.stdin.buffer)
    entries, weight = sample_entries(state_dir, sampling.MOST_COUNTED)
    members = sampling.members_of(entries, snapshot.utc_s, weight)
    pickle.dump(reprice(replace(snapshot, members=members)), sys.stdout.buffer)


if __name__ == "__main__":
    _main()
