/* Once the faults stop: the cluster takes commits, every member becomes complete and holds just
 * what the model does, and then they all sleep. */
#include "base/checksum.h"
#include "fsck/fsck.h"
#include "tests/cluster/state.h"
#include "tests/sim/audit.h"
#include "tests/sim/verify.h"

enum {
    IDLE_TURNS_PER_SECOND_MAX = 200
};

#define RECOVERY_NS (90 * NS_PER_S)
#define LOOK_NS (100 * NS_PER_MS)

static const char *role_name(const struct repl *repl)
{
    if (role_leads(repl))
        return "primary";
    if (role_is_candidate(repl))
        return "candidate";
    return role_in_raft(repl) ? "replica" : "outside";
}

static void describe(const struct node *node)
{
    const struct repl *repl = node->replica.repl;
    const struct engine *engine = &node->fs.engine;
    if (!node->up)
        return;
    printf("%s: %s in term %" PRIu64 " of %" PRIu32 " voters; committed %" PRIu64
           ", applied %" PRIu64 ", has %" PRIu64 " to %" PRIu64 "; floor %" PRIu64 ", %" PRIu32
           " gaps; log %" PRIu64 " used, checkpoint in phase %d\n",
           node->address, role_name(repl), repl->hard_state->term,
           role_in_raft(repl) ? config_voters(role_members(repl)) : 0, repl->log->committed.index,
           node_point(node).index, repl->log->entries.first, entries_end(&repl->log->entries) - 1,
           repl->hard_state->floor, repl->log->applied.gap_count,
           engine->wal.head - engine->wal.start, engine->ckpt.current.phase);
}

static void await(struct trial *trial, bool (*holds)(struct trial *trial), const char *what)
{
    for (const uint64_t end_ns = trial->now_ns + RECOVERY_NS; !holds(trial);) {
        if (trial->now_ns >= end_ns) {
            for (EACH_NODE(node, trial))
                describe(node);
            verdict_fail("with no fault left, %s", what);
        }
        storm_replace_missing(trial);
        trial_advance(trial, LOOK_NS);
    }
}

static bool is_at_rest(struct trial *trial)
{
    if (!storm_is_complete(trial))
        return false;
    for (EACH_NODE(node, trial)) {
        const struct repl *repl = node->replica.repl;
        if (!log_is_idle(repl->log) ||
            repl->log->committed.index != trial->ledger.committed.index ||
            node->fs.engine.reclaiming || node->scrub.running || node->order)
            return false;
        for (uint32_t i = 0; i < CALLERS; i++) {
            if (node->callers[i].attempt || node->callers[i].in_txn)
                return false;
        }
    }
    return true;
}

static void commit_once_more(struct trial *trial)
{
    const uint64_t before = trial->seen->acknowledged;
    for (const uint64_t end_ns = trial->now_ns + RECOVERY_NS;
         trial->seen->acknowledged == before;) {
        REQUIRE(trial->now_ns < end_ns, "with no fault left, no commit is acknowledged");
        trial->calling = true;
        trial_advance(trial, LOOK_NS / 4);
    }
    trial->calling = false;
}

static int scrub_item(struct txn *txn, struct scrub *scrub)
{
    const struct item *item;
    int rc = txn_first_in(txn, (struct key_range){scrub->next, KEY_MAX}, &item);
    if (rc == 0 && item)
        rc = txn_get(txn, item->node.key, &item);
    if (rc < 0)
        return rc;
    scrub->running = item != NULL;
    if (item) {
        scrub->digest = checksum(&item->node.key, sizeof(struct key), scrub->digest);
        scrub->digest = checksum(item_value(item), item->size, scrub->digest);
        scrub->next = key_after(item->node.key);
    }
    return 0;
}

/* After EIO it tries again: a repair that a fault had defeated is not repeated at once. */
void calm_scrub(struct node *node)
{
    struct engine *engine = &node->fs.engine;
    struct retry_state retry = {0};
    engine_unpark(engine, &node->scrub.parking);
    struct txn *txn = txn_begin(engine, TXN_INSTANT | TXN_PLAIN);
    REQUIRE(txn, "%s cannot begin a transaction", node->address);
    int rc = txn_step_begin(txn, &retry, 0);
    while (rc == 0 && node->scrub.running)
        rc = scrub_item(txn, &node->scrub);
    rc = txn_step_end(txn, rc);
    txn_end(txn);
    REQUIRE(rc == 0 || rc == -E_WAIT || (rc == -EIO && node->damaged), "%s cannot read an item: %d",
            node->address, rc);
    if (rc == -EIO)
        rc = wait_until(&engine->volume.waits, node->trial->now_ns + LOOK_NS);
    if (rc == -E_WAIT)
        engine_park(engine, &node->scrub.parking);
}

static void compare_items(struct trial *trial)
{
    uint64_t index;
    do { /* again if a repair has brought a new primary, and so a new commit */
        index = trial->ledger.committed.index;
        for (EACH_NODE(node, trial))
            node->scrub = (struct scrub){.running = true};
        await(trial, is_at_rest, "a member cannot read all its items");
    } while (index != trial->ledger.committed.index);
    for (EACH_NODE(node, trial)) {
        REQUIRE(node->scrub.digest == trial->nodes[0].scrub.digest, "%s holds other items than %s",
                node->address, trial->nodes[0].address);
        REQUIRE(engine_durable_number(&node->fs.engine) <= index &&
                    engine_number_of(&node->fs.engine, node->fs.engine.wal.totals.seq) == index,
                "%s reports another number for commit %" PRIu64, node->address, index);
    }
}

static void require_sleep(struct trial *trial)
{
    uint64_t writes[NODES_MAX] = {0};
    trial_advance(trial, 3 * NS_PER_S);
    for (EACH_NODE(node, trial)) {
        node->turns = 0;
        writes[node->number] = sim_counters(node->sim).writes;
    }
    trial_advance(trial, NS_PER_S);
    for (EACH_NODE(node, trial)) {
        REQUIRE(node->turns < IDLE_TURNS_PER_SECOND_MAX, "%s is idle, and ran %" PRIu64 " times",
                node->address, node->turns);
        REQUIRE(sim_counters(node->sim).writes == writes[node->number], "%s is idle, and writes",
                node->address);
    }
}

static void allow_only_leaks(void *context, const struct fsck_finding *finding)
{
    (void)context;
    REQUIRE(finding->kind == FSCK_NOTE || finding->kind == FSCK_SPACE, "fsck: %s", finding->text);
}

/* Only a lost image knew the blocks of its values. They stay in use until fsck finds them. */
static void reclaim_leaks(struct sim *sim)
{
    const struct fsck_options options = {.mode = FSCK_PREEN, .report = allow_only_leaks};
    struct fsck_result result;
    struct error error;
    REQUIRE(fsck_run(sim_dev(sim), &options, &result, &error) == 0, "fsck: %s", error.text);
}

/* What a power cut would leave, by fsck and then file by file. */
static void verify_device(struct node *node)
{
    struct trial *trial = node->trial;
    struct world *world = world_create(&trial->shape->profile, 0, &(struct census){0});
    dev_close(sim_dev(world->sim));
    world->sim = sim_clone(node->sim, SIM_POWER_CUT_DROP_ALL, 0);
    world->settings.read_only = true;
    world->promised_seq = node->fs.engine.wal.totals.seq;
    model_release(world->versions[0].model);
    world->versions[0].model = model_share(ledger_model(&trial->ledger, trial->ledger.committed));
    if (node->damaged)
        reclaim_leaks(world->sim);
    audit_device(world);
    world_mount(world);
    verify_all(world);
    world_destroy(world);
}

void calm_run(struct trial *trial)
{
    await(trial, storm_is_complete,
          "there is no primary, or not every member is complete and votes");
    commit_once_more(trial);
    await(trial, is_at_rest, "a call never ends, or a member never catches up");
    compare_items(trial);
    require_sleep(trial);
    for (EACH_NODE(node, trial))
        verify_device(node);
}
