"""Runs a command of the release, and appends to a file each config key that it knows and the config leaves out."""

import sys
from importlib import metadata
from pathlib import Path

if __name__ == "__main__":
    # These are the release's own private names, which no longer change.
    from valleyfill.model.toml_table import TomlTable

    log = Path(sys.argv[1])
    program = sys.argv[2]
    only = TomlTable._only

    def noting(table, keys):
        kind = Path(table.source).stem.split("-")[0]
        with log.open("a") as file:
            file.writelines(f"{'used' if key in table else 'known'} {kind}:{table._name}.{key}\n" for key in keys)
        return only(table, keys)

    TomlTable._only = noting
    sys.argv = sys.argv[2:]
    metadata.distribution("valleyfill").entry_points[program].load()()
