"""Kills a server under write load, and times its return."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from bench.harness.context import MIB, Context
from bench.harness.process import TIMEOUT_S, BenchError
from bench.systems.load import Measurement, Records, milliseconds
from bench.systems.redis import Redis
from bench.systems.store import Store

CLIENTS = 8


class Server(Protocol):
    @property
    def path(self) -> Path:
        """Where clients reach it."""

    def start(self) -> None:
        """Returns as soon as a client may try to connect."""

    def attach(self) -> None:
        """Whatever else must follow `start`, outside the timed part."""

    def kill(self) -> None:
        """SIGKILL, if it is running."""

    def drop_cache(self) -> None:
        """Drops its files, and only those, from the page cache."""


S = TypeVar("S", bound=Server)


@dataclass(frozen=True)
class Victim(Generic[S]):
    """A server and its records. It is left dead between uses, so that it disturbs no other."""

    server: S
    records: Records

    def crash(self, wait: Callable[[], None], **settings: int) -> Measurement:
        """Commits from several clients while `wait` runs, then kills the server under them."""
        endless = {"clients": CLIENTS, "crash": 1, "ms": milliseconds(TIMEOUT_S)}
        with self.records.launch("run", lambda: None, **endless, **settings) as collect:
            wait()
            self.server.kill()
            measurement = collect()
        if measurement.operations == 0:
            raise BenchError(f"no commit reached {self.server.path} before the kill")
        return measurement

    def crash_after(self, seconds: float, **settings: int) -> Measurement:
        return self.crash(lambda: time.sleep(seconds), **settings)

    def restart(self, command: str = "first", **settings: int) -> Measurement:
        """Starts the dead server with a cold cache; time counts from just before that."""
        self.server.drop_cache()
        with self.records.launch(command, self.server.start, **settings) as collect:
            try:
                return collect()
            finally:
                self.server.attach()


def lapsefs_victim(
    context: Context, count: int, size: int, log_size: int = 0, padding: int = 0
) -> Victim[Store]:
    """A store of `count` files, dead after a crash, which rows that ask for the same one share."""

    def make(lasting: Context) -> Victim[Store]:
        room = 3 * count * (size + padding + 256) + 2 * log_size + 256 * MIB
        store = Store(lasting, room // MIB * MIB, log_size)
        victim = Victim(store, Records(lasting, "batch", store.path, count, size))
        victim.records.populate(padding=padding)
        victim.crash_after(context.seconds(1))
        return victim

    victim = context.shared(("lapsefs", count, size, log_size, padding), make)
    victim.server.options = ""
    context.cleanup.callback(victim.server.kill)
    return victim


def redis_victim(context: Context, count: int, size: int) -> Victim[Redis]:
    """As lapsefs_victim."""

    def make(lasting: Context) -> Victim[Redis]:
        redis = Redis(lasting)
        victim = Victim(redis, Records(lasting, "redis", redis.path, count, size).populate())
        redis.checkpoint()
        victim.crash_after(context.seconds(1))
        return victim

    victim = context.shared(("redis", count, size), make)
    context.cleanup.callback(victim.server.kill)
    return victim
