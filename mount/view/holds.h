/* Holding real files through a commit, as a program that changed them by ordinary calls would.
 *
 * Only the kernel knows which files are locked or being executed. So a thread opens them through
 * the daemon's own mount, and the kernel refuses it just as it would refuse that program. The files
 * stay open until the kernel's caches show the commit, so nobody comes in between.
 */
#ifndef MOUNT_VIEW_HOLDS_H
#define MOUNT_VIEW_HOLDS_H

#include "base/buffer.h"
#include "base/filelock.h"
#include "base/queue.h"
#include "mount/cache/cache.h"

struct hold;

/* In the place of a node: the daemon has a mount of the store's root. */
enum {
    HOLD_ROOT_IN_REACH = 0
};

/* What is needed of one real file. */
struct hold_claim {
    uint64_t node;        /* of the real tree, or of the view that is committed into */
    struct filelock lock; /* with FILELOCK_NONE, only that it can be opened for writing */
    bool assumed;         /* it may not be needed: it is let go at once, and only -EAGAIN counts */
};

struct holds {
    struct cache *cache;
    const struct watchdog *watchdog;
    LIST_HEAD(, hold) list;
};

/* Returns 0 once *hold, which starts as NULL, has these claims: an array in the order of nodes.
 * Otherwise *node is the file that stands in the way: -ETXTBSY, it is being executed; -EAGAIN,
 * another has a lock; -ENOLCK, a lock could not be asked for; -EBUSY, the root is out of reach. */
int hold_acquire(struct holds *holds, pid_t caller, struct hold **hold, const struct buffer *claims,
                 uint64_t *node);

/* Returns true once the files are closed, and *hold is NULL. */
bool hold_release(struct hold **hold);
/* The same, for a caller that will not ask again. */
void hold_abandon(struct hold **hold);

/* Takes in what the threads have done. */
void holds_collect(struct holds *holds);

#endif
