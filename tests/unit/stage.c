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

struct actor *stage_begin(uint32_t n, uint32_t flags)
{
    struct actor *actor = &actors[n];
    retire(actor);
    actor->call.txn = actor->txn = txn_begin(&stage.engine, flags);
    actor->call.stamps = flags & (TXN_INSTANT | TXN_READ_ONLY) ? NULL : &actor->stamps;
    return actor;
}

int stage_commit(struct actor *actor)
{
    return fs_commit(&stage, actor->txn, &actor->retry, NULL);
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
