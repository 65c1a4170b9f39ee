/* A mounted store that is all in memory, and actors whose steps a test interleaves by hand. */
#ifndef TESTS_UNIT_STAGE_H
#define TESTS_UNIT_STAGE_H

#include "fs/path.h"
#include "tests/sim/rig.h"
#include "tests/unit/testing.h"
#include "txn/state.h"

#include <sys/stat.h>

enum {
    STAGE_ACTORS = 4,
    STAGE_PLAIN = TXN_INSTANT | TXN_PLAIN
};

struct actor {
    struct txn *txn;
    struct stamps stamps;
    struct retry_state retry;
    struct fs_call call;
};

extern struct fs stage;

/* For cmocka. Tearing down ends the transactions that are still open. */
int stage_set_up(void **state);
int stage_tear_down(void **state);

/* Begins a transaction for actor number `n`, in place of its last. */
struct actor *stage_begin(uint32_t n, uint32_t flags);
struct actor *stage_begin_in(uint32_t n, const struct actor *parent, uint32_t flags);
/* One try, into its parent if it has one. Times stay as they are. */
int stage_commit_txn(struct txn *txn, struct retry_state *retry);
int stage_commit(struct actor *actor);

/* One try of `work`, as a step. */
#define STEP(actor, work) \
    txn_step_end((actor)->txn, txn_step_begin((actor)->txn, &(actor)->retry, 0) ?: (work))

/* Plain calls, by root, that must succeed. `target` is a symbolic link's. */
uint64_t stage_make(const char *path, uint32_t mode, const char *target);
struct inode stage_stat(const char *path);

#endif
