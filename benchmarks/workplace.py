"""Five days of real sessions through the real daemons."""

import os
import time
from pathlib import Path

from tests.processes import run


def main() -> None:
    if not os.environ.get("VALLEYFILL_DATA"):
        print("Skipped the workplace case: set VALLEYFILL_DATA to the folder that holds cases/.")
        return
    started_s = time.monotonic()
    case = Path(os.environ["VALLEYFILL_DATA"]) / "cases" / "workplace"
    print(run("valleyfill-sim", "demo", "--case", case, "--headless", check=True).stdout)
    print(f"Played in {time.monotonic() - started_s:.0f} s.")


if __name__ == "__main__":
    main()
