/* Keeping a commit from being overwritten by a page that someone had dirtied through mmap.
 *
 * Invalidating such a page writes it back whole, with the bytes from before the commit in it. So
 * until the invalidation is done, each changed block's old value is kept, and a write-back changes
 * only the bytes that differ from that.
 */
#ifndef MOUNT_MAPPED_H
#define MOUNT_MAPPED_H

#include "base/queue.h"
#include "fs/inode.h"

struct mapped {
    struct keymap originals;
    TAILQ_HEAD(, original) by_ticket;
    uint64_t count;
};

void mapped_init(struct mapped *mapped);

/* Keeps the block's value `before` until the lane has sent `ticket`. Beyond a bound, or if that
 * value is not in memory, it keeps nothing, and a page that is written back wins whole. */
void mapped_keep(struct mapped *mapped, uint64_t ino, uint64_t block, const struct item *before,
                 uint64_t ticket);
void mapped_release(struct mapped *mapped, uint64_t sent_ticket);
/* The kernel is reading these pages anew, so their old values no longer apply. */
void mapped_forget(struct mapped *mapped, uint64_t ino, uint64_t offset, uint64_t length);
/* These bytes of the kernel's pages have been stored, so write-backs are compared with them. */
void mapped_follow(struct mapped *mapped, uint64_t ino, uint64_t offset, const uint8_t *bytes,
                   uint64_t length);

/* fs_write, for whole pages that the kernel writes back. */
int mapped_write(const struct mapped *mapped, const struct fs_call *call, struct inode *inode,
                 uint64_t offset, const uint8_t *bytes, uint64_t length);

#endif
