/* Observes a transaction's changes, and queues the notices that they call for. */
#ifndef MOUNT_CACHE_TRACKER_H
#define MOUNT_CACHE_TRACKER_H

#include "fs/changes.h"
#include "mount/cache/coherence.h"
#include "mount/cache/digest.h"
#include "mount/cache/sizes.h"

struct tracker {
    struct fs_observer observer;
    struct cache *cache;
    struct inval_queue *invals;
    uint64_t ino;               /* the inode whose changes are coming in */
    struct inode_notice notice; /* its node is 0 if the kernel does not know the inode */
    struct sizes *sizes;        /* NULL unless its size changes */
    uint64_t size;              /* the larger of the old and the new */
    uint64_t from;              /* the bytes that changed */
    uint64_t to;
    bool keeps_content; /* it is a file, and has not been emptied */
    bool is_gated;      /* it grows inside a write: see gate.h */
    struct digest digest;
    bool has_failed; /* and so has the commit */
};

/* False if a commit to the real tree only changes files that the kernel does not know, and so needs
 * no notice, event or gate, and meets no running program. */
bool tracker_is_needed(const struct cache *cache, const struct txn *txn);

void tracker_init(struct tracker *tracker, struct cache *cache, struct inval_queue *invals);
/* Queues the last inode's notice, which has room, and the events. It cannot fail. */
void tracker_finish(struct tracker *tracker);

#endif
