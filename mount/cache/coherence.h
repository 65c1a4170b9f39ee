/* Keeping the kernel's caches true when files change behind its back: by a commit, in the real
 * tree, and by a batch or the end of its transaction, in a view.
 *
 * 1. A queue sends one job at a time, and gathers the next meanwhile. A commit is answered once its
 *    invals has sent all that was in it by then.
 * 2. So a node's flags can be cleared as its notice is queued, and a file that nobody has looked at
 *    since its last change costs the next commit nothing.
 * 3. The kernel acts on a mode, an owner, a link count and a size even when it knows them to be
 *    old. So a change of those is always put in place, and not just announced.
 * 4. A file that grows while the kernel has its last page does so inside a write: see gate.h.
 * Failing that, it keeps its old size in every answer until the growth has been replayed: see
 * sizes.h.
 * 5. With the mount option `inotify`, a job of the real tree ends by raising events: see events.h.
 */
#ifndef MOUNT_CACHE_COHERENCE_H
#define MOUNT_CACHE_COHERENCE_H

#include "fs/tree.h"
#include "mount/cache/cache.h"

/* Makes room for one more notice. */
int inval_reserve(struct inval_queue *invals);
/* Queues a notice that has room. */
void inval_queue_inode(struct cache *cache, struct inval_queue *invals,
                       const struct inode_notice *notice);

/* With only its node set, a notice drops all the pages and the attributes. One with `refresh`
 * says that anything may have changed, so any offset counts as a size that the file has lost. */
int inval_drop_inode(struct cache *cache, struct inval_queue *invals, struct inode_notice notice);
int inval_drop_name(struct inval_queue *invals, uint64_t dir_node, struct name name);
/* As part of the job that is running. */
int inval_drop_name_too(struct inval_queue *invals, uint64_t dir_node, struct name name);
/* A plain rename has moved whatever the kernel had cached under `from`, stale or not. */
int inval_follow_rename(struct inval_queue *invals, struct place from, struct place to);

/* Whether the kernel may still have the inode under a name that it has lost. */
bool inval_has_old_name(const struct inval_queue *invals, uint64_t ino);

/* Whether the kernel may have a readable last page of the file. */
bool inval_may_have_tail(const struct cache *cache, const struct inval_queue *invals,
                         uint64_t node);

/* Starts what is queued. Returns the ticket that covers it. */
uint64_t inval_flush(struct cache *cache, struct inval_queue *invals);

/* Sends a notice beside the queue's other jobs. Those may need a file's lock, so this is for a
 * request whose caller holds one. It leaves the node's flags as they are. */
int inval_send_apart(struct cache *cache, struct inval_queue *invals,
                     const struct inode_notice *notice, uint64_t *ticket);
/* The same for the write of gate.h. */
int inval_append_apart(struct cache *cache, struct inval_queue *invals, uint64_t node,
                       const uint8_t *bytes, size_t count, uint64_t *ticket);

void inval_destroy(struct inval_queue *invals);

/* Drops pages that are still true, to free their memory. Nothing waits for it, and so it leaves the
 * node's flags as they are. */
void coherence_free_pages(struct cache *cache, uint64_t node, uint64_t offset, uint64_t length);

/* Counts events that will not be raised. */
void coherence_drop_events(struct cache *cache, uint64_t count);

/* Takes in the jobs that are done. */
void coherence_collect(struct cache *cache);

#endif
