"""Shrinks a script that fails, and words the result for a person."""

import collections
import time
from collections.abc import Callable

from . import trial
from .difference import Mismatch
from .script import Step
from .sides import Workshop

SHRINK_SECONDS = 120


def shrink(script: list[Step], fails: Callable[[list[Step]], bool], seconds: float) -> list[Step]:
    """Leaves out whole kinds of step, and then ever shorter stretches, until no one step can go or
    the time is up."""
    deadline = time.monotonic() + seconds

    def attempt(shorter: list[Step]) -> None:
        nonlocal script
        if len(shorter) < len(script) and time.monotonic() < deadline and fails(shorter):
            script = shorter

    for call, _ in collections.Counter(step.call for step in script).most_common():
        attempt([step for step in script if step.call != call])
    width = len(script)
    while True:
        width, before = max(min(width, len(script)) // 2, 1), len(script)
        for end in range(len(script), 0, -width):
            attempt(script[:max(end - width, 0)] + script[end:])
        if width == 1 and len(script) == before:
            return script


def explain(workshop: Workshop, script: list[Step], mismatch: Mismatch,
            seconds: float = SHRINK_SECONDS) -> str:
    """A short script that fails at the same call, with the difference as comments below it."""
    def fails(shorter: list[Step]) -> bool:
        nonlocal mismatch
        found = trial.run(workshop, shorter)
        if found and found.symptom == mismatch.symptom:
            mismatch = found
            return True
        return False

    script = shrink(script[:mismatch.steps_taken], fails, seconds)
    return "\n".join([*map(str, script), *(f"# {line}" for line in str(mismatch).splitlines())])
