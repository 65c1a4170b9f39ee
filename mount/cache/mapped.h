/* Keeping a commit from being overwritten by a page that someone had dirtied through mmap.
 *
 * Invalidating such a page writes it back whole, with the bytes from before the commit in it. So
 * until the invalidation is done, each changed block has a mask of the bytes that the commit
 * changed, and a write-back leaves those alone. A store to one of them was made before the commit
 * returned, so it may count as the earlier of the two.
 *
 * A mask takes at most an eighth of its block's memory, so their number needs no limit of its own.
 */
#ifndef MOUNT_CACHE_MAPPED_H
#define MOUNT_CACHE_MAPPED_H

#include "base/queue.h"
#include "fs/inode.h"

struct mapped {
    struct keymap masks;
    TAILQ_HEAD(, mask) by_ticket;
    bool may_be_parked; /* a write-back to the real tree has had to wait */
};

void mapped_init(struct mapped *mapped);

/* These two protect a change until the queue has sent `ticket`: one block's, or the loss of all of
 * a file's blocks. */
int mapped_protect(struct mapped *mapped, uint64_t ino, uint64_t block,
                   const struct txn_change *change, uint64_t ticket);
int mapped_protect_all(struct mapped *mapped, uint64_t ino, uint64_t ticket);
void mapped_release(struct mapped *mapped, uint64_t sent_ticket);

/* These bytes of the kernel's pages are being read or written anew, so they are no longer old. */
int mapped_renew(struct mapped *mapped, uint64_t ino, uint64_t offset, uint64_t length);

/* fs_write, for whole pages that the kernel writes back. Sets *lost if it has left out a page that
 * may hold stores, because a commit changed that block while its old value was not in memory. */
int mapped_write(const struct mapped *mapped, const struct fs_call *call, struct inode *inode,
                 uint64_t offset, const uint8_t *bytes, uint64_t length, bool *lost);

#endif
