#include "tests/unit/stage.h"

struct fs stage;

static struct sim *sim;
static struct actor actors[STAGE_ACTORS + 1]; /* the last makes the plain calls */

static int load_root(const struct fs_call *call, void *context)
{
    return inode_load(call, INODE_ROOT, context);
}

int stage_set_up(void **state)
{
    (void)state;
    struct error error;
    sim = rig_format(RIG_BLOCKS, RIG_LOG_BLOCKS, 1);
    rig_require(rig_open(&stage, sim, &error), &error);
    return fs_wait_call(&stage, &(struct fs_call){0}, load_root, &(struct inode){0});
}

static void retire(struct actor *actor)
{
    txn_end(actor->txn);
    stamps_free(&actor->stamps);
    *actor = (struct actor){.call.txn = NULL};
}

int stage_tear_down(void **state)
{
    (void)state;
    for (size_t i = 0; i < ARRAY_COUNT(actors); i++)
        retire(&actors[i]);
    fs_close(&stage);
    dev_close(sim_dev(sim));
    return 0;
}

static struct actor *cast(struct actor *actor, struct txn *txn)
{
    actor->call.txn = actor->txn = txn;
    actor->call.stamps = txn_is(txn, TXN_INSTANT | TXN_READ_ONLY) ? NULL : &actor->stamps;
    return actor;
}

struct actor *stage_begin(uint32_t n, uint32_t flags)
{
    retire(&actors[n]);
    return cast(&actors[n], txn_begin(&stage.engine, flags));
}

struct actor *stage_begin_in(uint32_t n, const struct actor *parent, uint32_t flags)
{
    struct txn *txn = NULL;
    retire(&actors[n]);
    assert_int_equal(txn_begin_nested(parent->txn, flags, &txn), 0);
    return cast(&actors[n], txn);
}

int stage_commit_txn(struct txn *txn, struct retry_state *retry)
{
    struct txn *parent = txn_parent(txn);
    if (!parent)
        return fs_commit(&stage, txn, retry, NULL);
    const int rc = txn_prepare(txn, retry);
    return rc < 0 ? rc : txn_step_end(parent, txn_step_begin(parent, retry, 0) ?: txn_join(txn));
}

int stage_commit(struct actor *actor)
{
    return stage_commit_txn(actor->txn, &actor->retry);
}

uint64_t stage_make(const char *path, uint32_t mode, const char *target)
{
    struct actor *actor = stage_begin(STAGE_ACTORS, STAGE_PLAIN);
    struct resolved at = {.inode.ino = 0};
    assert_int_equal(STEP(actor, fs_resolve(&actor->call, INODE_ROOT, path, false, &at)), 0);
    assert_int_equal(STEP(actor, fs_make(&actor->call, at.place,
                                         &(struct fs_new){mode, 0, target, 0}, &at.inode)),
                     0);
    assert_int_equal(stage_commit(actor), 0);
    return at.inode.ino;
}

struct inode stage_stat(const char *path)
{
    struct actor *actor = stage_begin(STAGE_ACTORS, STAGE_PLAIN);
    struct resolved at = {.inode.ino = 0};
    assert_int_equal(STEP(actor, fs_resolve(&actor->call, INODE_ROOT, path, false, &at)), 0);
    return at.inode;
}
