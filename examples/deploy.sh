#!/bin/sh
# Replaces the content of SITE, a directory in a lapsefs store, with a release from a tar archive.
#
# The steps are the careless ones: delete, unpack, check. Inside a transaction nobody sees the
# empty directory, and a bad archive, a failed check, Ctrl-C or a power cut leaves the old release.
set -eu

if [ $# -lt 2 ]; then
    echo "Usage: ${0##*/} ARCHIVE SITE [CHECK [ARGUMENT]...]" >&2
    echo "CHECK is run in the new release, which goes live only if it succeeds." >&2
    exit 2
fi
archive=$(realpath -e -- "$1")
site=$2
shift 2

# The lock makes simultaneous deployments queue. The retries cover writers that take no lock.
# shellcheck disable=SC2016 # the inner shell expands these
exec lapsefs run -C "$site" --lock . --retry 5 -- sh -euc '
    find . -xdev -mindepth 1 -delete
    tar -xf "$1"
    shift
    "$@"
' deploy "$archive" "$@"
