"""Starts `valleyfill-fleet`, or says which extra it needs."""

from valleyfill.runtime.commands import run_with_extra


def main() -> None:
    run_with_extra("aggregator.cli", "fleet", ("cryptography", "highspy", "rich"))
