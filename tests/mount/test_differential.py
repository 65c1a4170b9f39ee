"""Random calls give the same results as on ext4, and the tester can tell when they do not."""

import collections
import os
import sys
import unittest
from unittest import mock

import harness
from differential import shrink, sides, trial
from differential.generate import TOPICS, Generator, generate
from differential.script import parse

SEEDS = range(1, 25)


class OnAMount(harness.TestCase):
    timeout = 400

    def setUp(self):
        super().setUp()
        harness.require(harness.IS_ROOT and os.path.exists("/dev/loop-control"),
                        "root and loop devices")
        harness.require_programs("mkfs.ext4")
        self.workshop = self.enter(sides.workshop(self.tmp))

    def assertSameAsExt4(self, seeds):
        counts = collections.Counter()
        for seed in seeds:
            script = generate(seed)
            if mismatch := trial.run(self.workshop, script, counts):
                self.fail(f"seed {seed}:\n{shrink.explain(self.workshop, script, mismatch, 60)}")
        self.assertGreater(counts["commit succeeded"], len(seeds))
        self.assertGreater(counts["remount succeeded"], len(seeds) / 2)

    def test_random_calls_match_ext4_with_odd_seeds(self):
        self.assertSameAsExt4(SEEDS[0::2])

    def test_random_calls_match_ext4_with_even_seeds(self):
        self.assertSameAsExt4(SEEDS[1::2])

    def test_a_difference_is_found_and_shrunk_to_a_script_that_replays_it(self):
        self.workshop.options = "noexec"
        script = generate(1, topics={"programs"})
        report = shrink.explain(self.workshop, script, trial.run(self.workshop, script))
        self.assertRegex(report, r"start_program\(.*\n# +ext4: +b'running'\n# +lapsefs: EACCES$")
        self.assertEqual(len(parse(report)), 1, report)
        self.assertIsNotNone(trial.run(self.workshop, parse(report)))
        self.workshop.options = ""
        self.assertIsNone(trial.run(self.workshop, parse(report)))

    def test_an_abort_that_leaves_something_is_caught(self):
        script = parse("root: begin('run')\n inner1: unlink('/f')\n root: abort()")
        finish = sides.Lapsefs.finish
        with mock.patch.object(sides.Lapsefs, "finish", lambda side, commit: finish(side, True)):
            self.assertRegex(str(trial.run(self.workshop, script)), r"/f\n.*\n +lapsefs: absent")

    def test_a_conflict_is_allowed_only_with_a_call_beside_the_transaction(self):
        script = parse("root: begin('view')\n inner1: get('/f')\n bob: put('/f', 1, 1)\n"
                       "root: commit()")
        counts = collections.Counter()
        self.assertIsNone(trial.run(self.workshop, script, counts))
        self.assertEqual(counts["harmless: a conflict"], 1)
        del script[2]
        with mock.patch.object(sides.Lapsefs, "finish", return_value="EAGAIN"):
            self.assertIn("lapsefs: EAGAIN", str(trial.run(self.workshop, script)))


class Scripts(unittest.TestCase):
    def test_a_seed_gives_the_same_text_in_any_process(self):
        code = "from differential.generate import generate; print(*generate(7), sep='\\n')"
        text = harness.run(sys.executable, "-Bc", code, cwd=os.path.dirname(__file__)).stdout
        self.assertEqual(parse(text), generate(7))

    def test_the_quick_seeds_draw_every_topic_and_kind_of_transaction(self):
        self.assertEqual({topic for seed in SEEDS for topic in Generator(seed).topics},
                         set(TOPICS))
        self.assertEqual({step.arguments[0] for seed in SEEDS for step in generate(seed)
                          if step.call == "begin"}, set(sides.KINDS))
