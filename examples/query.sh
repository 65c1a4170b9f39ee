#!/bin/sh
# Queries a SQLite database in WAL mode as it is at one instant, even beside a busy writer.
#
# Usage: lapsefs run --read-only -- query.sh DATABASE SQL
#
# A snapshot cannot share the writer's index of the log, nor make one of its own on disk. Nothing in
# it changes either, so SQLite needs no locks and can keep the index in memory.
set -eu

if [ $# -ne 2 ]; then
    echo "Usage: lapsefs run --read-only -- ${0##*/} DATABASE SQL" >&2
    exit 2
fi
database=$(realpath -e -- "$1")

# immutable=1 would ignore the commits in the log, so it is only for a database that has none.
if [ -s "$database-wal" ]; then how=vfs=unix-none; else how=immutable=1; fi
path=$(printf %s "$database" | sed 's/%/%25/g; s/?/%3f/g; s/#/%23/g')

exec sqlite3 -readonly "file:$path?$how" \
    '.output /dev/null' 'PRAGMA locking_mode=EXCLUSIVE' .output "$2"
