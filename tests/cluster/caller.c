/* Programs on every member. Each result is checked against the model of the point where the member
 * stood: for a transaction, at its begin, and once more at its place in the commit order. */
#include "tests/cluster/state.h"
#include "tests/sim/perform.h"

static struct model *model_here(const struct node *node)
{
    const struct point point = node_point(node);
    return ledger_model(&node->trial->ledger, point.index ? point : node->trial->ledger.committed);
}

/* The last transaction is kept until the next, to be asked about. */
static void begin(struct caller *caller, uint32_t flags)
{
    txn_end(caller->txn);
    caller->txn = txn_begin(&caller->node->fs.engine, flags);
    REQUIRE(caller->txn, "%s cannot begin a transaction", caller->node->address);
}

/* Whether the error is the member's right, whatever the model says. */
static bool is_excused(const struct node *node, const struct txn *txn, int rc)
{
    const struct trial *trial = node->trial;
    const struct repl *repl = node->replica.repl;
    switch (rc) {
    case -EROFS:
        return !role_leads(repl) || engine_is_replica(&node->fs.engine);
    case -ENOSPC:
        trial->seen->refusals_for_space++;
        return trial->shape->profile.fills;
    case -ENOMEM:
    case -E_SNAPSHOT_LOST:
        return txn->doom == rc;
    case -EIO:
        return !member_is_complete(repl) || node->fs.engine.role.is_stalled || node->damaged;
    default:
        return false;
    }
}

static void compare(const struct caller *caller, const struct script *script, struct outcome got,
                    struct model **model, const char *what)
{
    const struct node *node = caller->node;
    const struct outcome wanted = model_run(model, script, caller->in_txn);
    if (got.rc != wanted.rc || got.digest != wanted.digest) {
        LOG(node, "stands at commit %" PRIu64 " with %" PRIu32 " gaps", node_point(node).index,
            node->replica.repl->log->applied.gap_count);
        op_trace(script);
    }
    world_compare(got, wanted, what);
    node->trial->seen->replica_reads += !role_leads(node->replica.repl);
    node->trial->seen->partial_reads += !member_is_complete(node->replica.repl);
}

static int attempt_await(struct caller *caller)
{
    const int rc = engine_await(&caller->node->fs.engine, caller->awaited_seq);
    if (rc == -E_WAIT)
        return rc;
    REQUIRE(rc == 0 || (rc == -EIO && caller->node->fs.engine.role.is_stalled),
            "a wait for a commit on %s gave %d", caller->node->address, rc);
    if (rc == 0 && caller->confirms)
        watch_confirmation(caller);
    else if (rc == 0)
        watch_acknowledgement(caller);
    caller->node->trial->seen->in_doubt += rc < 0;
    caller->awaited_seq = 0;
    return rc;
}

static int attempt_await_read(struct caller *caller)
{
    struct node *node = caller->node;
    struct engine *engine = &node->fs.engine;
    const int rc = engine_await_read(engine, caller->awaited_seq);
    REQUIRE(rc == 0 || rc == -E_WAIT, "a reader's wait on %s gave %d", node->address, rc);
    REQUIRE(rc == 0 || !engine->role.is_leaderless || caller->awaited_seq > engine->wal.durable_seq,
            "a reader on %s waits for an election", node->address);
    if (rc == -E_WAIT)
        return rc;
    node->trial->seen->leaderless_reads += caller->awaited_seq > engine->ckpt.final_seq;
    caller->awaited_seq = 0;
    return rc;
}

static int await(struct caller *caller, const struct txn *txn, int (*attempt)(struct caller *))
{
    caller->awaited = node_point(caller->node);
    caller->awaited_seq = txn->needs_seq;
    caller->attempt = attempt;
    return attempt(caller);
}

static int committed_nothing(struct caller *caller, const struct txn *txn)
{
    if (txn->flags & (TXN_PLAIN | TXN_NOSYNC))
        return 0;
    caller->confirms = !(txn->flags & TXN_READ_ONLY);
    return await(caller, txn, caller->confirms ? attempt_await : attempt_await_read);
}

/* Takes over the model of what the transaction has left. */
static int committed(struct caller *caller, const struct txn *txn, struct model *model)
{
    struct node *node = caller->node;
    const struct point point = node_point(node);
    if (txn->plan.changes == 0) {
        model_release(model);
        return committed_nothing(caller, txn);
    }
    REQUIRE(role_leads(node->replica.repl), "%s commits and is not the primary", node->address);
    REQUIRE(engine_number_of(txn->engine, txn->seq) == point.index,
            "commit %" PRIu64 " is reported under another number", point.index);
    ledger_commit(&node->trial->ledger, point, model, txn->flags & TXN_NOSYNC);
    node->trial->seen->spills += txn->plan.spills;
    if (txn->flags & TXN_NOSYNC)
        return 0;
    caller->voters = config_voters(role_members(node->replica.repl));
    return await(caller, txn, attempt_await);
}

static int attempt_instant(struct caller *caller)
{
    struct node *node = caller->node;
    struct model *before = model_here(node);
    begin(caller, TXN_INSTANT | caller->flags);
    struct txn *txn = caller->txn;
    struct outcome got = perform_request(txn, NULL, NULL, &caller->retry, &caller->script);
    const bool is_answer = got.rc != -E_WAIT && !is_excused(node, txn, got.rc);
    /* As with a batch, a failure is committed too. */
    const int rc = is_answer ? fs_commit(&node->fs, txn, &caller->retry, NULL) : got.rc;
    txn_abort(txn);
    if (rc == -E_WAIT || is_excused(node, txn, rc))
        return rc;
    if (rc < 0)
        got.rc = rc;
    struct model *model = model_share(before);
    compare(caller, &caller->script, got, &model, "a call");
    return committed(caller, txn, model);
}

static struct model *replay(const struct caller *caller, struct model *base, const char *what)
{
    struct model *model = model_share(base);
    for (uint32_t i = 0; i < caller->step_count; i++)
        compare(caller, &caller->steps[i], caller->outcomes[i], &model, what);
    return model;
}

static int attempt_step(struct caller *caller)
{
    struct txn *txn = caller->txn;
    const struct outcome got =
        perform_request(txn, NULL, &caller->stamps, &caller->retry, &caller->script);
    if (got.rc == -E_WAIT || is_excused(caller->node, txn, got.rc))
        return got.rc;
    compare(caller, &caller->script, got, &caller->view, "a transaction's step");
    caller->steps[caller->step_count] = caller->script;
    caller->outcomes[caller->step_count++] = got;
    return got.rc;
}

static void end_txn(struct caller *caller)
{
    if (!caller->in_txn)
        return;
    txn_abort(caller->txn);
    stamps_free(&caller->stamps);
    model_release(caller->view);
    caller->in_txn = false;
}

static int attempt_commit(struct caller *caller)
{
    struct node *node = caller->node;
    struct txn *txn = caller->txn;
    struct model *before = model_here(node);
    const int rc = fs_commit(&node->fs, txn, &caller->retry, NULL);
    if (rc == -E_WAIT)
        return rc;
    REQUIRE(rc == 0 || rc == -EAGAIN || is_excused(node, txn, rc), "a commit gave %d", rc);
    struct model *model = rc == 0 && txn->plan.changes > 0
                              ? replay(caller, before, "a step, in the commit order,")
                              : NULL;
    end_txn(caller);
    if (rc < 0)
        return rc;
    return model ? committed(caller, txn, model) : committed_nothing(caller, txn);
}

static void choose_request(struct caller *caller, bool writes, int (*attempt)(struct caller *))
{
    struct trial *trial = caller->node->trial;
    const enum workload_kind kind = trial_chance(trial, 2) ? WORKLOAD_BATCH : WORKLOAD_STEP;
    trial->workload.format = engine_format(&caller->node->fs.engine);
    do
        workload_next(&trial->workload, writes ? kind : WORKLOAD_READ,
                      caller->in_txn ? caller->view : model_here(caller->node), (struct handle){0},
                      &caller->script);
    while (caller->script.ops[0].code == OP_LOCK);
    caller->script.now = ++trial->request_time;
    caller->attempt = attempt;
}

void caller_act(struct caller *caller)
{
    struct node *node = caller->node;
    struct trial *trial = node->trial;
    const bool writes = role_leads(node->replica.repl) != trial_chance(trial, 10);
    const uint32_t nosync = trial->storming && trial_chance(trial, 4) ? TXN_NOSYNC : 0;
    caller->retry = (struct retry_state){0};
    caller->confirms = false;
    if (!caller->in_txn)
        caller->known = trial->ledger.committed;
    if (caller->in_txn && (caller->step_count == CALLER_STEPS_MAX || trial_chance(trial, 3))) {
        caller->attempt = attempt_commit;
    } else if (caller->in_txn) {
        choose_request(caller, writes && !(caller->txn->flags & TXN_READ_ONLY), attempt_step);
    } else if (trial_chance(trial, 5)) {
        begin(caller, writes ? nosync : TXN_READ_ONLY);
        caller->in_txn = true;
        caller->view = model_share(model_here(node));
        caller->step_count = 0;
    } else {
        const uint32_t batch = writes ? nosync : TXN_READ_ONLY;
        caller->flags = trial_chance(trial, 2) ? TXN_PLAIN | nosync : batch;
        choose_request(caller, writes, attempt_instant);
    }
    caller_retry(caller);
}

void caller_retry(struct caller *caller)
{
    struct trial *trial = caller->node->trial;
    engine_unpark(&caller->node->fs.engine, &caller->parking);
    if (caller->attempt && caller->attempt(caller) == -E_WAIT) {
        engine_park(&caller->node->fs.engine, &caller->parking);
        return;
    }
    const bool leads = role_leads(caller->node->replica.repl);
    const uint64_t longest = trial->shape->think_ms * NS_PER_MS / (leads ? 2 : 1);
    caller->attempt = NULL;
    caller->ready_ns = trial->now_ns + trial_below(trial, longest >> 4 * trial_below(trial, 2));
}

void caller_interrupt(struct caller *caller)
{
    struct coverage *seen = caller->node->trial->seen;
    seen->in_doubt += caller->awaited_seq != 0 && caller->attempt == attempt_await;
    seen->unconfirmed += caller->awaited_seq != 0 && caller->confirms;
    engine_unpark(&caller->node->fs.engine, &caller->parking);
    caller->awaited_seq = 0;
    caller->attempt = NULL;
    end_txn(caller);
    txn_end(caller->txn);
    caller->txn = NULL;
}
