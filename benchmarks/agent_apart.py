"""An agent in a process of its own, on the virtual clock of a `tests.site.Site` in another.

Each process has its own broker links and its own `Lockstep`. They take turns, and tell each other through a pipe what
time it is and which messages to wait for.
"""

import logging
import os
import pickle
import socket
import stat
import struct
import subprocess
import sys
from collections import Counter
from pathlib import Path

from agent.config import read_config
from agent.daemon import AgentDaemon
from simulator.demo.lockstep import Lockstep, LockstepHost


class _OtherSide:
    """Sits in one world for the seats of the other, and notes what is published."""

    daemon = None

    def __init__(self, world, on_message=lambda: None):
        self._world = world
        self._on_message = on_message
        self._noted = []
        world.seats.append(self)

    def wants(self, _topic):
        return True

    def expect(self, topic, payload):
        self._noted.append((topic, payload, topic in self._world.retained))
        self._on_message()

    def take(self):
        noted = self._noted
        self._noted = []
        return noted

    def give(self, messages):
        for topic, payload, retained in messages:
            if retained:
                self._world.retained[topic] = payload
            for seat in self._world.seats:
                if seat is not self and seat.wants(topic):
                    seat.expect(topic, payload)


class Apart:
    """The site's end: a daemon whose steps are taken by the other process."""

    def __init__(self, world, seat, config_path):
        self._world = world
        self._other = _OtherSide(world, lambda: world.in_flight.append((seat, lambda: None)))
        command = [sys.executable, "-m", __name__]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        now = world.clock.now()
        _send(self.process.stdin, (config_path, now.utc_s - now.mono_s, now.mono_s, world.retained))

    def step(self):
        _send(self.process.stdin, (self._world.clock.now().mono_s, self._other.take()))
        due_s, messages = pickle.load(self.process.stdout)
        self._other.give(messages)
        return due_s

    def counts(self):
        """Of what it has written and sent since its start."""
        _send(self.process.stdin, "counts")
        return pickle.load(self.process.stdout)

    def close(self):
        self.process.communicate(pickle.dumps("stop"))


def _send(pipe, value):
    pipe.write(pickle.dumps(value))
    pipe.flush()


def _count_writes(counts):
    fsync = os.fsync

    def counted_fsync(descriptor):
        if stat.S_ISREG((info := os.fstat(descriptor)).st_mode):
            counts.update(saves=1, saved_bytes=info.st_size)
        fsync(descriptor)

    os.fsync = counted_fsync
    # A journal may keep each line on the card.
    handler = logging.Handler()
    handler.emit = lambda record: counts.update(log_lines=1, log_bytes=len(record.getMessage()))
    logging.basicConfig(level=logging.INFO, handlers=[handler])


def _kernel_counts(connection):
    info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 144)
    sent, received, segments_out, segments_in = struct.unpack_from("QQII", info, 120)
    io = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return Counter(
        sent=sent, received=received, segments=segments_out + segments_in, block_bytes=int(io["write_bytes"])
    )


def _serve(orders, answers):
    config_path, start_s, mono_s, retained = pickle.load(orders)
    world = Lockstep(start_s)
    counts = Counter()
    world.clock.set_mono(mono_s)
    world.retained = retained
    seat = LockstepHost(world)
    other = _OtherSide(world)
    world.seats.append(seat)
    _count_writes(counts)
    daemon = AgentDaemon(read_config(config_path), seat)
    while (order := pickle.load(orders)) != "stop":
        if order == "counts":
            daemon.answer({"command": "status"})  # a driver looks now and then
            _send(answers, counts + _kernel_counts(seat._link._client.socket()))
            continue
        mono_s, messages = order
        world.clock.set_mono(mono_s)
        other.give(messages)
        if messages:
            daemon.look_at_files()
        due_s = daemon.step()
        while world.in_flight:
            daemon.handle(world.in_flight.popleft()[1])
            due_s = daemon.step()
        _send(answers, (due_s, other.take()))
    daemon.close()


if __name__ == "__main__":
    _serve(sys.stdin.buffer, sys.stdout.buffer)
