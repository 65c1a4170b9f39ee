/* A file system, open: the engine and the reaper. txn/engine.h tells how it is driven; fs_step
 * takes the place of engine_step. */
#ifndef FS_FS_H
#define FS_FS_H

#include "fs/changes.h"
#include "fs/reaper.h"
#include "fs/stamps.h"

struct fs {
    struct engine engine;
    struct reaper reaper;
};

int fs_open(struct fs *fs, struct dev *dev, const struct settings *settings,
            const struct engine_start *start, struct error *error);
void fs_close(struct fs *fs);
uint64_t fs_step(struct fs *fs);

/* Commits, and shows `observer`, which may be NULL, the changes first. Its error fails the commit.
 * On success its outcome tells what to await. The caller ends the transaction in any case. */
int fs_commit(struct fs *fs, struct txn *txn, struct retry_state *retry,
              struct fs_observer *observer);
/* The same for an interactive transaction, whose changes take the time of the commit. */
int fs_commit_at(struct fs *fs, struct txn *txn, struct retry_state *retry,
                 struct fs_observer *observer, struct stamps_move *move);

/* What a nested transaction commits into. */
struct fs_parent {
    struct stamps *stamps;
    /* Ends the parent's step, which now has the changes. Its error undoes them. It cannot wait. */
    int (*accept)(void *context);
    void *context;
};

/* The same for a nested transaction, as one step of its parent. */
int fs_commit_into(const struct fs_parent *parent, struct txn *txn, struct retry_state *retry,
                   struct stamps_move *move);

/* Returns 0 once the reaper is idle and all is checkpointed. *goal starts as 0. */
int fs_checkpoint(struct fs *fs, uint64_t *goal);

/* For callers that may block, such as the offline tools. Each drives the engine until `attempt`
 * returns anything but -E_WAIT. The clock moves only to reach a deadline. */
int fs_wait(struct fs *fs, int (*attempt)(void *context), void *context);
/* Runs `body` as a plain call, and commits it if it returns 0. Sets call->txn for it. */
int fs_wait_call(struct fs *fs, struct fs_call *call,
                 int (*body)(const struct fs_call *call, void *context), void *context);
/* Makes every commit durable on this device. */
int fs_wait_flush(struct fs *fs);
int fs_wait_checkpoint(struct fs *fs);

#endif
