"""A finding is an exception other than a refusal, or an input that takes too much time or memory."""

import argparse
import contextlib
import os
import random
import resource
import signal
import sys
import tempfile
import traceback
from pathlib import Path

MEMORY_BYTES = 300 * 2**20  # on top of what the imports take
SECONDS_EACH = 2.0  # of processor time


class TooSlowError(BaseException):
    pass


def too_slow(*_):
    raise TooSlowError


def main():
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from tests.fuzz.targets import REFUSALS, TARGETS

    parser = argparse.ArgumentParser("python -m tests.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"of {', '.join(TARGETS)}; default: all")
    parser.add_argument("--seed", type=int, default=0, help="the first; each input has its own")
    parser.add_argument("--rounds", type=int, default=2000, help="inputs for each target")
    options = parser.parse_args()
    found = set()
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + MEMORY_BYTES,) * 2)
    signal.signal(signal.SIGPROF, too_slow)
    for name in options.targets or TARGETS:
        taken = 0
        with tempfile.TemporaryDirectory() as folder:
            for seed in range(options.seed, options.seed + options.rounds):
                run = TARGETS[name](random.Random(seed), Path(folder))
                data = next(run)
                signal.setitimer(signal.ITIMER_PROF, SECONDS_EACH)
                try:
                    with contextlib.suppress(StopIteration):
                        run.send(data)
                    taken += 1
                except REFUSALS:
                    pass
                except (Exception, TooSlowError) as error:
                    place = traceback.format_tb(error.__traceback__)[-3:]
                    if (mark := (name, type(error), place[-1])) not in found:
                        found.add(mark)
                        print(
                            f"Replay: {name} --seed {seed} --rounds 1\n{data[:400]!r}\n{''.join(place)}{error!r:.200}\n"
                        )
                finally:
                    signal.setitimer(signal.ITIMER_PROF, 0)
        print(f"{name}: {options.rounds} inputs, {taken} taken", flush=True)
    sys.exit(bool(found))


main()
