/* Making the kernel take in a change, by replaying it on the daemon's own mount.
 *
 * Invalidating attributes is not enough. The kernel drops a fresh answer if a write or another
 * notice has overtaken it, and goes on to check permissions and seek with what it had. It also
 * marks an answer valid before it has stored it, for any other thread to read. The one answer that
 * it always takes, with writers locked out, is that to a setattr. So a notifier's thread calls
 * chown(-1, -1), which needs no permission.
 *
 * Nor is it enough for a file that grows. Its last page is padded with zeros, and a reader takes
 * the page first and the size second, so it can pair a page that has since been dropped with the
 * new size. Only write(2) fills the page in before it raises the size. So the thread writes the new
 * bytes, and the engine checks that the file has them.
 */
#ifndef MOUNT_CACHE_REFRESH_H
#define MOUNT_CACHE_REFRESH_H

#include "mount/cache/own_mount.h"

/* A file that has grown. */
struct growth {
    uint64_t from;
    uint64_t to;
    const uint8_t *tail; /* the bytes at `from` */
    size_t tail_bytes;
    uint8_t last_byte;
};

/* How many of the new bytes share a page with the old end, or make up the next one. */
size_t refresh_tail_bytes(uint64_t from, uint64_t to);

int refresh_attributes(struct own_calls *calls, uint64_t node);
/* -E_BYTES_CHANGED if the file no longer has those bytes. */
int refresh_growth(struct own_calls *calls, uint64_t node, const struct growth *growth);

#endif
