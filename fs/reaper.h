/* The reaper deletes, in small transactions of its own, the inodes that have no name left and the
 * data that truncation set aside. So deleting a file takes the same time whatever its size.
 *
 * 1. Whatever needs it has an orphan mark, committed with the change, so a crash loses no space.
 * 2. An inode that the driver says is in use is left until reaper_enqueue is called for it again.
 * 3. A large file that some snapshot can still see is left on the device until none can.
 */
#ifndef FS_REAPER_H
#define FS_REAPER_H

#include "txn/txn.h"

struct reaper {
    struct engine *engine;
    bool (*in_use)(void *context, uint64_t ino); /* may be NULL */
    void *context;

    struct numbers queue;
    struct numbers deferred;
    uint64_t retry_ns;
    bool for_snapshots; /* the last was deferred for their sake */
    uint64_t scan_from; /* the marks that were there at the start; UINT64_MAX when all are seen */
    struct key resume;  /* the last that it deleted of a large file, or zero */
    struct parking parking;
    struct retry_state retry;
};

void reaper_init(struct reaper *reaper, struct engine *engine);
void reaper_destroy(struct reaper *reaper);

/* From now on it spares the inodes that `in_use` says are. */
void reaper_ask_before_deleting(struct reaper *reaper, bool (*in_use)(void *context, uint64_t ino),
                                void *context);
/* Has it look for every mark again, as it does at the start. */
void reaper_rescan(struct reaper *reaper);
/* Has it look at an inode. If memory runs out here, the next mount finds the mark. */
void reaper_enqueue(struct reaper *reaper, uint64_t ino);

/* Whether it has work that waits for nothing. */
bool reaper_is_ready(const struct reaper *reaper);
/* Returns when to call it again at the latest, or UINT64_MAX. */
uint64_t reaper_step(struct reaper *reaper);

#endif
