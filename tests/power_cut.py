"""What a power cut would leave of a real process's files, rebuilt from strace's record of its system calls.

The disk is the worst that POSIX allows: a file keeps only what it held at its last fsync, and a folder only the names
that it held at its own. It is also slow, so that a message sent beside a sync goes out before that is done.
"""

import os
import re
from pathlib import Path

from tests.processes import BIN, tool, wait_for

_CALLS = "/^(openat|write|pwrite64|ftruncate(64)?|f(data)?sync|(rename|unlink|mkdir)(at2?)?|send(to)?)$"
_TEXT = r"((?:\\x[0-9a-f]{2})*)"


class _File:
    def __init__(self, content=b""):
        self.now = bytearray(content)
        self.synced = content

    def write(self, offset, data):
        self.now[: offset + len(data)] = self.now[:offset].ljust(offset, b"\0") + data

    def resize(self, size):
        self.now = self.now[:size].ljust(size, b"\0")

    def sync(self):
        self.synced = bytes(self.now)

    def survivors(self, path):
        return {path: self.synced}


class _Folder:
    def __init__(self, names=()):
        self.now = dict(names)
        self.synced = dict(names)

    def sync(self):
        self.synced = dict(self.now)

    def survivors(self, path):
        return {at: data for name, node in self.synced.items() for at, data in node.survivors(path / name).items()}


def _load(path):
    if path.is_dir():
        return _Folder({each.name: _load(each) for each in path.iterdir()})
    return _File(path.read_bytes() if path.is_file() else b"")


def _decoded(text):
    return bytes.fromhex(text.replace("\\x", ""))


def files_in(root):
    return _load(root).survivors(Path())


def write_out(files, folder):
    for path, data in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(data)
    return folder


class Traced:
    """A command that alone changes the files under `root`. Those that are there at its start count as synced."""

    def __init__(self, processes, root, program, *arguments):
        self._root = root.resolve()
        self._offsets = {}
        self._disk = _load(self._root)
        self._trace = processes.folder / f"{root.name}.trace"
        self._trace.write_text("")
        # With -D, the process that is started is the command itself, and strace ends with it.
        options = ["-D", "-f", "--seccomp-bpf", "-z", "-y", "-xx", "-s", 10**6, "-o", self._trace]
        options += ["-e", f"trace={_CALLS}", "-e", "inject=fsync,fdatasync:delay_enter=20000"]
        self.process = processes.start(tool("strace", "strace"), *options, BIN / program, *arguments, cwd=self._root)

    def said(self):
        """Once it has ended: all that it sent or printed, each with the files that a power cut just then leaves."""
        assert self.process.wait(60) == 0, self.process.log.read_text()
        end = re.compile(rf"(?m)^{self.process.pid} +\+\+\+ exited")
        wait_for(lambda: end.search(self._trace.read_text()), 30, "strace ends")
        # A call that another thread's call interrupts takes two lines.
        trace = re.sub(r" <unfinished \.\.\.>\n", "", self._trace.read_text())
        for name, arguments, result in re.findall(r"(?m)^\d+ +(\w+)\((.*)\) += (\d+)", trace):
            texts = [_decoded(text) for text in re.findall(f'"{_TEXT}"', arguments)]
            if name.startswith("send") or (name == "write" and arguments.startswith("1<")):
                yield texts[0], self._disk.survivors(Path())
            elif held := re.match(rf"(\d+)<{_TEXT}>", arguments):
                self._use(name, int(held[1]), _decoded(held[2]), b"".join(texts)[: int(result)], arguments)
            else:
                self._change_names(name, texts, arguments, int(result))

    def _use(self, name, descriptor, path, data, arguments):
        folder, leaf = self._find(path)
        node = self._disk if Path(os.fsdecode(path)) == self._root else folder.get(leaf)
        if node is None:
            return
        if name.endswith("sync"):
            node.sync()
        elif name == "write":
            node.write(self._offsets[descriptor], data)
            self._offsets[descriptor] += len(data)
        elif name == "pwrite64":
            node.write(int(arguments.rpartition(" ")[2]), data)
        elif name.startswith("ftruncate"):
            node.resize(int(arguments.rpartition(" ")[2]))

    def _change_names(self, name, paths, arguments, result):
        folder, leaf = self._find(paths[0])
        if name == "openat" and "O_RDONLY" not in arguments:
            file = folder.setdefault(leaf, _File())
            if "O_TRUNC" in arguments:
                file.resize(0)
            self._offsets[result] = len(file.now) if "O_APPEND" in arguments else 0
        elif name.startswith("mkdir"):
            folder[leaf] = _Folder()
        elif name.startswith("unlink"):
            folder.pop(leaf, None)
        elif name.startswith("rename") and leaf in folder:
            target, new_leaf = self._find(paths[1])
            target[new_leaf] = folder.pop(leaf)

    def _find(self, path):
        """The names in the path's folder, and its own. Outside the root, nobody else sees those names."""
        path = self._root / os.fsdecode(path)
        if self._root not in path.parents:
            return {}, ""
        node = self._disk
        for part in path.relative_to(self._root).parts[:-1]:
            node = node.now[part]
        return node.now, path.name
