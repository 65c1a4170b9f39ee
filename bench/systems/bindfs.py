"""bindfs: a FUSE file system that only passes calls on, and so shows what FUSE itself costs."""

from pathlib import Path

from bench.harness.context import Context, wait_until
from bench.systems.store import detach, is_mounted


def bind(context: Context, source: Path) -> Path:
    path = context.directory("bindfs")
    bindfs = context.cleanup.enter_context(
        context.shell.start("bindfs", "-f", "--no-allow-other", source, path)
    )
    context.cleanup.callback(detach, context, path)

    def mounted() -> bool:
        bindfs.require_running()
        return is_mounted(path)

    wait_until(mounted, f"bindfs to mount {path}")
    return path
