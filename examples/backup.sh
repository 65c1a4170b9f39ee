#!/bin/sh
# Archives DIR, a directory in a lapsefs store, as it was at one instant, while writers carry on.
#
# The archive holds every transaction whole or not at all. ARCHIVE is replaced only by a complete,
# durable one, and belongs on another device. Restore it with
#     tar -C DIR --xattrs --xattrs-include='*' -xpf ARCHIVE
set -eu

if [ $# -ne 2 ]; then
    echo "Usage: ${0##*/} DIR ARCHIVE" >&2
    exit 2
fi
partial=$(mktemp -- "$2.XXXXXX")
trap 'rm -f -- "$partial"' EXIT
trap 'exit 1' HUP INT TERM

lapsefs run -C "$1" --read-only -- tar --sparse --xattrs -cf - . >"$partial"

sync -- "$partial"
mv -fT -- "$partial" "$2"
sync -- "$(dirname -- "$2")"
