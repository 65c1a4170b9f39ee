/* Bytes that are stored through a mapping, and that the kernel has not yet written back.
 *
 * The daemon hears of no mapping, so any page that the kernel has read may be dirty. An answer that
 * says "there is nothing here" makes programs skip those bytes, so it waits until the pages have
 * been written back. Only pages of holes are dropped for that, so cached data stays.
 */
#ifndef MOUNT_UPCALL_UNWRITTEN_H
#define MOUNT_UPCALL_UNWRITTEN_H

#include "mount/upcall/upcall.h"

/* Whether a read or a write passes the pages by. A descriptor with O_DIRECT can still be mapped,
 * but only a direct transfer names its lock owner. */
static inline bool unwritten_is_direct(const struct upcall *upcall)
{
    return (upcall->file.flags & O_DIRECT) && upcall->file.lock_owner != 0;
}

/* Whether the inode would be shown with no blocks, while the kernel may have a dirty page of it. */
bool unwritten_may_fill(const struct server *server, uint64_t node, const struct inode *inode);

/* Has the node's pages in the range written back and dropped. Returns -E_WAIT or -ENOMEM. */
int unwritten_fetch(struct upcall *upcall, uint64_t from, uint64_t to);
bool unwritten_is_fetching(const struct upcall *upcall);

/* -E_WAIT while a write-back to the real tree that came before this request is still waiting. */
int unwritten_await_earlier(const struct upcall *upcall);
/* A write-back has been answered. */
void unwritten_answered(const struct upcall *upcall);

#endif
