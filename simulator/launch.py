"""Starts `valleyfill-sim`, or says which extra it needs."""

from valleyfill.runtime.commands import run_with_extra


def main() -> None:
    run_with_extra("simulator.cli", "sim", ("highspy", "iotcore", "rich"))
