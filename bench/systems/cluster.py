"""Clusters on loopback: lapsefs's, and what it has in common with a peer's."""

import errno
import os
import socket
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol, TypeVar

from bench.harness.context import Context, wait_until
from bench.systems.store import Store


class Node(Protocol):
    @property
    def path(self) -> Path:
        """Where the load generator reaches it."""

    def mount(self) -> None:
        """Starts it, on the data that it had."""

    def kill(self) -> None:
        """SIGKILL."""

    def leads(self) -> bool:
        """Whether it is the primary."""

    def has_caught_up(self) -> bool:
        """Whether it follows a primary, or is one, and has what that has."""

    def try_commit(self) -> bool:
        """One small durable commit. It gives up quickly if there is no primary."""


N = TypeVar("N", bound=Node)


def reserve_address(context: Context) -> str:
    """A socket that is bound and does not listen keeps the port ours while its server is down."""
    holder = context.cleanup.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return f"127.0.0.1:{holder.getsockname()[1]}"


class Member(Store):
    """Founds a cluster, or is ready to join that of `peer` at its next mount."""

    def __init__(self, context: Context, size: int, peer: "Member | None" = None) -> None:
        super().__init__(context, size)
        self.address = reserve_address(context)
        self.key: Path = peer.key if peer else self.image.with_name("key")
        self.unmount()
        words = (self.image, "--listen", self.address, "--key", self.key)
        if peer:
            self._run("lapsefs", "cluster", "join", *words, peer.address)
        else:
            self._run("lapsefs", "cluster", "keygen", self.key)
            self._run("lapsefs", "cluster", "init", *words)

    def remove(self, other: "Member") -> None:
        self._run("lapsefs", "cluster", "remove", self.path, other.address)

    def leads(self) -> bool:
        return bool(self.status()["role"] == "primary")

    def has_caught_up(self) -> bool:
        members = self.status()["members"]
        return any(one["self"] and one["voter"] and one["lag"] == 0 for one in members)

    def try_commit(self) -> bool:
        try:
            with (self.path / "probe").open("wb", buffering=0) as file:
                file.write(b"probe")
                os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EROFS, errno.EIO):
                raise
            return False
        return True


def settle(nodes: Sequence[N]) -> N:
    """Waits until all are up to date, and returns the primary."""
    wait_until(
        lambda: all(node.has_caught_up() for node in nodes) and any(node.leads() for node in nodes),
        "the cluster to settle",
        poll_s=0.05,
    )
    return next(node for node in nodes if node.leads())


def lapsefs_cluster(context: Context, size: int, count: int = 3) -> list[Member]:
    first = Member(context, size)
    members = [first, *(Member(context, size, first) for _ in range(count - 1))]
    for member in members:
        member.mount()
    settle(members)
    return members
