"""The manual's way to query a SQLite database in WAL mode under lapsefs run --read-only."""

import contextlib
import shutil
import sqlite3

import harness
import test_cli_run


class Query(test_cli_run.RunTestCase):
    def test_it_sees_every_commit_with_and_without_a_live_writer(self):
        harness.require_programs("sqlite3")
        script = shutil.copy(harness.SOURCE / "examples/query.sh", self.outside)

        def query():
            return self.store.run(script, "a?%.db", "SELECT sum(x) FROM t", flags=["--read-only"],
                                  **self.options_for_run()).stdout

        path = self.store / "a?%.db"
        with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as writer:
            writer.executescript("PRAGMA journal_mode=WAL; CREATE TABLE t(x);"
                                 "INSERT INTO t VALUES (1); BEGIN; INSERT INTO t VALUES (2)")
            self.assertEqual(query(), "1\n")
            writer.execute("COMMIT")
            self.assertEqual(query(), "3\n")
            writer.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            self.assertEqual(query(), "3\n")
        self.assertFalse((self.store / "a?%.db-wal").exists())
        self.assertEqual(query(), "3\n")


class QueryAsUser(Query):
    user = harness.ALICE
