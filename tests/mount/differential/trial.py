"""One script on both file systems, up to its first difference that is not harmless."""

import collections

import tree

from .difference import Difference, Mismatch, Transaction, unequal
from .harmless import excuse
from .process import error_of
from .script import INNER, OUTER, SURVEYOR, Step, parse
from .sides import KINDS, SILENCE, STAFF, Ext4, Lapsefs, Workshop

SURVEY = Step(SURVEYOR, "survey")
MARK = Step(INNER[0], "leave_mark")

# Every directory has the same two files, so that relative paths mostly lead somewhere.
SETUP = parse(f"""
    root: mkdir('/a', '777')
    root: mkdir('/a/b', '777')
    root: mkdir('/b', '777')
    root: put('/f', 1, 10000)
    root: put('/g', 2, 100)
    alice: put('/a/f', 3, 8192)
    alice: put('/a/g', 4, 70000)
    alice: chown('/a/g', -1, {STAFF})
    bob: put('/a/b/f', 5, 5000)
    bob: put('/a/b/g', 6, 0)
    alice: put('/b/f', 7, 300000)
    bob: put('/b/g', 8, 4096)
    root: install_program('/program')
    root: mkfifo('/fifo')
    root: leave_mark()
    {SURVEY}
""")


class Diverged(Exception):
    """The trees have parted for a harmless reason, so the rest of the script would say nothing."""


class Trial:
    def __init__(self, ext4: Ext4, lapsefs: Lapsefs, counts: collections.Counter):
        self.ext4, self.lapsefs, self.counts = ext4, lapsefs, counts
        self.transaction: Transaction | None = None
        self.history: list[Step] = []  # the steps that have succeeded on ext4
        self.steps_taken = 0

    def play(self, script: list[Step]) -> None:
        try:
            for step in SETUP:
                self._take(step)
            for self.steps_taken, step in enumerate(script, 1):
                self._take(step)
            self._take(Step("root", "abort"))
        except Diverged:
            self.counts["scripts cut short"] += 1
            self.transaction = None
            for process in OUTER:
                self._take(Step(process, "read_programs"))
        else:
            self._take(SURVEY)
            self._check_stored()
        self._check_device()

    def _take(self, step: Step) -> None:
        """A step that makes no sense where it stands is skipped, so that scripts can shrink."""
        if step.call == "begin":
            if not self.transaction:
                self._begin(step, *step.arguments)
        elif step.call in ("commit", "abort"):
            if self.transaction:
                self._finish(step)
        elif self.transaction and (step.process in INNER or step.call == "probe_lock"):
            self.transaction.made.append((step, self._on_lapsefs(step)))
        elif step.process not in INNER:
            if self.transaction:
                self.transaction.beside.append(step)
            if step.call == "batch":
                self._batch(step)
            else:
                self._check(step, self._on_lapsefs(step))

    def _on_lapsefs(self, step: Step) -> object:
        return self.lapsefs.ask(step.process, step.call, *step.arguments)

    def _check(self, step: Step, actual: object) -> None:
        self._compare(step, self.ext4.ask(step.process, step.call, *step.arguments), actual)

    def _compare(self, step: Step, expected: object, actual: object) -> None:
        if expected == SILENCE:
            raise RuntimeError(f"ext4 gave no answer to {step}")
        mount_points = self.ext4.mount_points() if expected != actual else []
        found = [Difference(step, *what, self.transaction, self.history, mount_points)
                 for what in unequal(expected, actual)]
        excuses = list(map(excuse, found))
        if faults := [difference for difference, why in zip(found, excuses) if not why]:
            raise Mismatch(*faults)
        self.counts.update(f"harmless: {why.name}" for why in excuses)
        if any(why.diverges for why in excuses):
            raise Diverged
        failed = error_of(expected)
        self.counts[f"{step.call} {'failed' if failed else 'succeeded'}"] += 1
        if not failed:
            self.history.append(step)

    def _batch(self, step: Step) -> None:
        """ext4 cannot take back half of a batch, so it is spared one that failed half way."""
        actual = self._on_lapsefs(step)
        if isinstance(actual, list) and error_of(actual):
            if len(actual) > 1:
                return
            step = step._replace(arguments=step.arguments[:1])
        self._compare(step, self.ext4.ask(step.process, "imitate_batch", *step.arguments), actual)

    def _begin(self, step: Step, kind: str) -> None:
        at_top = self.ext4.ask(KINDS[kind].users[0], "can_start_run") is not True
        self._compare(step, "ok", self.lapsefs.begin(KINDS[kind], at_top))
        self.transaction = Transaction(kind, at_top)

    def _finish(self, step: Step) -> None:
        if self.transaction.beside:
            self._take(MARK)  # one that changes nothing takes effect at its start instead
        verdict = self.transaction.verdict = self.lapsefs.finish(commit=step.call == "commit")
        if step.call == "commit" and verdict == "ok":
            self._catch_up()
        elif step.call == "commit":
            self._check(SURVEY, self._on_lapsefs(SURVEY))
            if not excuse(Difference(step, (), "ok", verdict, self.transaction, self.history)):
                self._catch_up()  # ends the script if ext4 refuses a call for the same cause
        self._compare(step, "ok", verdict)
        self.transaction = None

    def _catch_up(self) -> None:
        self.ext4.start_inner(KINDS[self.transaction.kind], self.transaction.at_top)
        for step, actual in self.transaction.made:
            if actual == SILENCE and self.transaction.verdict != "ok":
                break  # the run has ended its command, and the verdict says why
            self._check(step, actual)
        self.ext4.end(*INNER)

    def _check_stored(self) -> None:
        """What the kernel has cached must be what the device holds."""
        for side in self.ext4, self.lapsefs:
            side.end(*OUTER)
            side.unmount_inside()
        self._take(SURVEY)
        before = tree.describe(self.lapsefs.top)
        self.lapsefs.store.remount()
        self._compare(Step("root", "remount"), before, tree.describe(self.lapsefs.top))
        self._take(SURVEY)

    def _check_device(self) -> None:
        self.lapsefs.end(*self.lapsefs.processes)
        self.lapsefs.unmount_inside()
        self.lapsefs.store.close()


def run(workshop: Workshop, script: list[Step],
        counts: collections.Counter | None = None) -> Mismatch | None:
    """Plays a script on new trees. `counts` counts what it exercised."""
    with workshop.sides() as (ext4, lapsefs):
        trial = Trial(ext4, lapsefs, collections.Counter() if counts is None else counts)
        try:
            trial.play(script)
            return None
        except Mismatch as error:
            mismatch = error
        except AssertionError as error:  # the daemon died, or fsck found fault
            mismatch = Mismatch(Difference(Step("root", "unmount"), (), "ok", str(error)))
        mismatch.steps_taken = trial.steps_taken
        return mismatch
