"""A private etcd cluster on loopback, with etcd's default settings."""

import http.client
import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from bench.harness.context import Context
from bench.harness.process import Child
from bench.systems.cluster import reserve_address, settle

# A request that was passed on to a dead leader hangs for seconds, so a client that wants the
# earliest commit must give up on it and ask again.
PROBE_TIMEOUT_S = 0.025


class Etcd:
    """One member. `peers` has every member's URL by name."""

    def __init__(self, context: Context, name: str, peers: dict[str, str]) -> None:
        self._context = context
        self._address = reserve_address(context)
        self.path = Path(self._address)
        self._settings = {
            "name": name,
            "data-dir": str(context.directory("etcd")),
            "listen-peer-urls": peers[name],
            "initial-advertise-peer-urls": peers[name],
            "listen-client-urls": f"http://{self._address}",
            "advertise-client-urls": f"http://{self._address}",
            "initial-cluster": ",".join(f"{peer}={url}" for peer, url in peers.items()),
        }
        self._running = context.cleanup.enter_context(ExitStack())
        self._server: Child | None = None

    def mount(self) -> None:
        words = (f"--{name}={value}" for name, value in self._settings.items())
        self._server = self._running.enter_context(self._context.shell.start("etcd", *words))

    def kill(self) -> None:
        self._running.close()

    def _ask(self, path: str, request: dict[str, str], timeout_s: float = 1) -> dict[str, Any]:
        """Empty unless it answered in time, and without an error."""
        assert self._server is not None
        self._server.require_running()
        connection = http.client.HTTPConnection(self._address, timeout=timeout_s)
        try:
            connection.request("POST", f"/v3/{path}", json.dumps(request))
            response = connection.getresponse()
            return dict(json.load(response)) if response.status == http.client.OK else {}
        except (OSError, http.client.HTTPException):
            return {}
        finally:
            connection.close()

    def leads(self) -> bool:
        status = self._ask("maintenance/status", {})
        return "leader" in status and bool(status["leader"] == status["header"]["member_id"])

    def has_caught_up(self) -> bool:
        """A read is linearizable by default, and so waits for that."""
        return bool(self._ask("kv/range", {"key": "probe000"}))

    def try_commit(self) -> bool:
        return bool(self._ask("kv/put", {"key": "probe000", "value": "probe000"}, PROBE_TIMEOUT_S))


def etcd_cluster(context: Context, count: int = 3) -> list[Etcd]:
    peers = {f"member{n}": f"http://{reserve_address(context)}" for n in range(count)}
    members = [Etcd(context, name, peers) for name in peers]
    for member in members:
        member.mount()
    settle(members)
    return members
