"""Runs benchmarks and prints one table: python -m benchmarks [NAME ...]."""

import importlib
import sys

from rich.console import Console
from rich.table import Table

NAMES = (
    "agent_process",
    "agent_planning",
    "agent_month",
    "fleet",
    "fleets",
    "circuits",
    "flood",
    "dashboard",
    "price_files",
)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"No benchmark is called {', '.join(sorted(unknown))}. There are: {', '.join(NAMES)}.")
    table = Table("Figure", "Measured", "Baseline", "Ratio", "Target", "")
    try:
        for name in names or NAMES:
            print(f"Running {name}", file=sys.stderr, flush=True)
            for figure in importlib.import_module(f"benchmarks.{name}").figures():
                ratio = "" if figure.ratio is None else f"{figure.ratio:.2f}"
                verdict = {True: "met", False: "MISSED", None: ""}[figure.met]
                table.add_row(figure.name, figure.measured, figure.baseline, ratio, figure.target, verdict)
            table.add_section()
    finally:  # a failure or Ctrl-C keeps the rows so far
        Console(markup=False, width=None if sys.stdout.isatty() else 200).print(table)


if __name__ == "__main__":
    main(sys.argv[1:])
