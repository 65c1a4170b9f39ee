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
 *
 * For the same reason the last page of a file that may grow is not dropped, which a reader's hold
 * on it would not prevent. It is evicted, which succeeds only once nobody holds it.
 */
#ifndef MOUNT_CACHE_REFRESH_H
#define MOUNT_CACHE_REFRESH_H

#include "base/buffer.h"
#include "mount/cache/own_mount.h"
#include "store/item.h"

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
/* Copies what the item at `item_offset` of the file has of the `count` bytes at `offset`. */
void refresh_copy_overlap(const struct item *item, uint64_t item_offset, uint8_t *bytes,
                          uint64_t offset, size_t count);

int refresh_attributes(struct own_calls *calls, uint64_t node);
/* -E_BYTES_CHANGED if the file no longer has those bytes. */
int refresh_growth(struct own_calls *calls, uint64_t node, const struct growth *growth);
/* At the kernel's size, whatever that is by then. */
int refresh_append(struct own_calls *calls, uint64_t node, const struct buffer *bytes);
/* Evicts the pages from `offset` on. -EBUSY if one stays, as it does while it is mapped. */
int refresh_evict(struct own_calls *calls, uint64_t node, uint64_t offset);

#endif
