"""Installs a released commit from git into a virtual environment of its own."""

import fcntl
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

RELEASE = "dff6dac"
ROOT = Path(__file__).parents[2]


def released_bin():
    """The folder of the release's commands. It is made once, and kept beside the project's own environment."""
    folder = Path(sys.prefix) / "releases" / RELEASE
    folder.parent.mkdir(exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "installed").exists():
            _install(folder)
    return folder / "bin"


def _install(folder):
    archive = subprocess.run(["git", "-c", f"safe.directory={ROOT}", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        complain = pytest.fail if os.environ.get("VALLEYFILL_REQUIRE_TOOLS") else pytest.skip
        complain(f"needs a clone that has commit {RELEASE}: git fetch --unshallow")
    shutil.rmtree(folder, ignore_errors=True)
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    with tempfile.TemporaryDirectory() as source:
        subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
        subprocess.run([folder / "bin/pip", "install", "--quiet", f"{source}[sim]"], check=True)
        shutil.copytree(Path(source, "config"), folder / "config")
    (folder / "installed").touch()
