/* Turns one commit's changes into events: see events.h.
 *
 * A commit keeps its net effect and not its calls, so the events are those of the shortest series
 * of calls with that effect: removals, moves, new names, and then changes to what stays.
 */
#ifndef MOUNT_CACHE_DIGEST_H
#define MOUNT_CACHE_DIGEST_H

#include "mount/cache/cache.h"

/* Zeroed memory is one that takes no notice. */
struct digest {
    struct cache *cache;
    const struct trail *trail; /* by which the commit reached its files; NULL if it is replicated */
    struct idmap indexes;      /* ino: 1 + its index in `inodes` */
    struct buffer inodes;
    struct buffer names; /* those in directories that the kernel knows */
    struct buffer text;
    bool is_incomplete; /* memory ran out */
};

/* As struct fs_observer has them. None can fail a commit. */
void digest_inode(struct digest *digest, const struct inode *before, const struct inode *after);
void digest_xattrs(struct digest *digest, uint64_t ino);
void digest_block(struct digest *digest, uint64_t ino);
void digest_name(struct digest *digest, struct place place, uint64_t before, uint64_t after);

/* Adds the events to the real tree's next job, if the commit was made, and frees the rest. */
void digest_finish(struct digest *digest, bool committed);

#endif
