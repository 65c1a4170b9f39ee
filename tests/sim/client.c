#include "tests/sim/client.h"

#include "tests/sim/perform.h"

static struct engine *engine_of(const struct client *client)
{
    return &client->world->fs.engine;
}

static bool chance(struct client *client, uint64_t odds)
{
    return one_in(&client->workload->random, odds);
}

/* Runs the transaction's steps on `base`, as if it committed now, and returns the result. */
static struct model *replay(const struct client *client, struct model *base, const char *when)
{
    struct model *model = model_share(base);
    for (uint32_t i = 0; i < client->step_count; i++)
        world_compare(client->steps[i].outcome,
                      model_run_at(&model, &client->steps[i].script, client->world->now), when);
    return model;
}

static void end_txn(struct client *client)
{
    if (!client->in_txn)
        return;
    txn_abort(client->txn);
    stamps_free(&client->stamps);
    trail_free(&client->trail);
    model_release(client->view);
    client->in_txn = false;
}

static int attempt_await(struct client *client)
{
    const int rc = engine_await(engine_of(client), client->goal);
    if (rc == 0)
        world_promise(client->world, client->goal);
    return rc;
}

/* What a reader is told that it has read must be what a crash would leave. */
static int attempt_await_reader(struct client *client)
{
    const int rc = attempt_await(client);
    const uint64_t durable = engine_of(client)->wal.durable_seq;
    if (rc == 0 && durable < client->txn->seq)
        model_release(replay(client, world_model_at(client->world, durable),
                             "a committed reader's step, on what is durable,"));
    return rc;
}

static int await(struct client *client, uint64_t seq, int (*attempt)(struct client *))
{
    client->goal = seq;
    client->attempt = attempt;
    return attempt(client);
}

static int attempt_plain(struct client *client)
{
    uint64_t seq;
    const struct outcome got =
        world_attempt(client->world, &client->script, TXN_PLAIN, &client->request.retry, &seq);
    if (got.rc == 0 && got.opened.ino != 0)
        client->handle = got.opened;
    return got.rc == 0 && chance(client, 4) ? await(client, seq, attempt_await) : got.rc;
}

static int attempt_batch(struct client *client)
{
    uint64_t seq;
    const int rc =
        world_attempt(client->world, &client->script, 0, &client->request.retry, &seq).rc;
    return rc == 0 && !chance(client, 4) ? await(client, seq, attempt_await) : rc;
}

static int attempt_step(struct client *client)
{
    struct txn *txn = client->txn;
    const struct outcome got = perform_request(txn, &client->trail, &client->stamps,
                                               &client->request.retry, &client->script);
    if (txn->snapshot.seq != client->view_seq) {
        TRACE("  client %" PRIu32 " moves on to %" PRIu64 "\n", client->number, txn->snapshot.seq);
        model_release(client->view);
        client->view = replay(client, world_model(client->world), "a step, on a later snapshot,");
        client->view_seq = txn->snapshot.seq;
    }
    if (got.rc == -E_WAIT)
        return got.rc;
    TRACE("  client %" PRIu32 " step: %d\n", client->number, got.rc);
    op_trace(&client->script);
    client->world->census->calls++;
    if (world_excuses(client->world, txn, got.rc) || client->script.ops[0].code == OP_LOCK)
        return got.rc;
    world_compare(got, model_run(&client->view, &client->script, true), "a transaction's step");
    client->steps[client->step_count++] = (struct client_step){client->script, got};
    return got.rc;
}

/* A transaction is its change set: one that has been through its bytes must commit just the same.
 */
static void pass_through_bytes(struct client *client)
{
    struct txn *txn = client->txn;
    struct buffer bytes = {0};
    if (client->world->faulty || txn->flags != 0 || txn_error(txn) < 0)
        return;
    const int exported = txn_export(txn, &bytes, SIZE_MAX);
    REQUIRE(exported == 0, "exporting its change set gave %d", exported);
    changeset_clear(&txn->changes);
    (void)txn_step_begin(txn, &client->request.retry, 0);
    const int rc = txn_step_end(txn, txn_import(txn, decoder_make(bytes.bytes, bytes.size)));
    REQUIRE(rc == 0 || world_excuses(client->world, txn, rc), "its own change set gave %d", rc);
    buffer_free(&bytes);
}

static int attempt_commit(struct client *client)
{
    struct world *world = client->world;
    struct txn *txn = client->txn;
    const bool wrote = changeset_first(&txn->changes) != NULL;
    struct stamps_move move = {&client->stamps, .first_ns = (uint64_t)++world->now * NS_PER_S};
    const int rc = fs_commit_at(&world->fs, txn, &client->request.retry, NULL, &move);
    if (rc == -E_WAIT)
        return rc;
    TRACE("  client %" PRIu32 " commit: %d, commit %" PRIu64 "\n", client->number, rc, txn->seq);
    if (rc == 0 && wrote) {
        world_record(world, replay(client, world_model(world), "a step, in the commit order,"));
        world->census->commits++;
        world->census->spills += txn->plan.spills;
    } else if (rc == -EAGAIN) {
        struct buffer path = {0};
        REQUIRE(wrote && client->view_seq < engine_of(client)->wal.totals.seq,
                "a conflict with nobody");
        REQUIRE(changes_conflict(txn, &client->trail, &path) == 0 || world->faulty,
                "a conflict has no path");
        buffer_free(&path);
    } else {
        REQUIRE(rc == 0 || world_excuses(world, txn, rc), "a commit gave %d", rc);
    }
    end_txn(client);
    if (rc < 0 || chance(client, 5))
        return rc;
    return await(client, txn->needs_seq, wrote ? attempt_await : attempt_await_reader);
}

static int attempt_changes(struct client *client)
{
    struct buffer list = {0};
    int rc = txn_step_begin(client->txn, &client->request.retry, 0);
    rc = txn_step_end(client->txn, rc < 0 ? rc : changes_list(client->txn, &client->trail, &list));
    buffer_free(&list);
    REQUIRE(rc == 0 || rc == -E_WAIT || world_excuses(client->world, client->txn, rc),
            "listing a transaction's changes gave %d", rc);
    return rc;
}

static int attempt_checkpoint(struct client *client)
{
    return fs_checkpoint(&client->world->fs, &client->goal);
}

static int attempt_grow(struct client *client)
{
    const int rc = ckpt_grow(&engine_of(client)->ckpt, client->goal);
    client->world->census->growths += rc == 0;
    return rc;
}

/* Whatever commits and checkpoints do meanwhile, it must find nothing wrong with a sound device. */
static int attempt_scrub(struct client *client)
{
    struct ckpt *ckpt = &engine_of(client)->ckpt;
    int rc = client->goal == 0 ? scrub_begin(ckpt) : 0;
    if (rc < 0)
        return rc;
    client->goal = 1;
    rc = scrub_advance(ckpt);
    const struct scrub_counts counts = scrub_counts(ckpt);
    REQUIRE(client->world->faulty || counts.repaired + counts.lost == 0,
            "a scrub finds damage on a sound device");
    client->world->census->scrubs += rc == 0;
    return rc;
}

static int attempt_upgrade(struct client *client)
{
    struct ckpt *ckpt = &engine_of(client)->ckpt;
    client->world->census->upgrades_in_checkpoint += ckpt->upgrade == UPGRADE_IDLE &&
                                                     super_format(&ckpt->super) == 1 &&
                                                     ckpt->current.phase != CHECKPOINT_IDLE;
    return ckpt_upgrade(ckpt);
}

/* Most often while a checkpoint is under way. */
static bool wants_upgrade(struct client *client)
{
    const struct engine *engine = engine_of(client);
    return engine_format(engine) == 1 &&
           chance(client, engine->ckpt.current.phase == CHECKPOINT_IDLE ? 200 : 2);
}

static void begin_txn(struct client *client)
{
    static const uint32_t kinds[] = {0, 0, TXN_LOCKING, TXN_LOCKING, TXN_READ_ONLY};
    const uint32_t flags = kinds[random_below(&client->workload->random, ARRAY_COUNT(kinds))];
    txn_end(client->txn);
    client->txn = txn_begin(engine_of(client), flags);
    if (!client->txn)
        return;
    client->in_txn = true;
    client->view = model_share(world_model(client->world));
    client->view_seq = client->txn->snapshot.seq;
    client->step_count = 0;
    TRACE("  client %" PRIu32 " begins at %" PRIu64 " with flags %" PRIu32 "\n", client->number,
          client->view_seq, flags);
}

static void choose_request(struct client *client, enum workload_kind kind,
                           int (*attempt)(struct client *))
{
    client->script.now = ++client->world->now;
    client->workload->format = engine_format(engine_of(client));
    workload_next(client->workload, kind,
                  client->in_txn ? client->view : world_model(client->world), client->handle,
                  &client->script);
    client->attempt = attempt;
}

static void choose_in_txn(struct client *client, bool finishing)
{
    if (chance(client, 4))
        pass_through_bytes(client);
    if (chance(client, 40))
        client_interrupt(client);
    else if (finishing || client->step_count == CLIENT_STEPS_MAX ||
             (client->step_count > 0 && chance(client, 3)) || client->txn->doom)
        client->attempt = attempt_commit;
    else if (chance(client, 20))
        client->attempt = attempt_changes;
    else
        choose_request(client, client->txn->flags & TXN_READ_ONLY ? WORKLOAD_READ : WORKLOAD_STEP,
                       attempt_step);
}

static void choose_outside_txn(struct client *client)
{
    struct world *world = client->world;
    if (chance(client, min_u64(world->profile->calls / 4, 150))) {
        TRACE("  checkpoint\n");
        client->attempt = attempt_checkpoint;
    } else if (world->profile->grows && chance(client, 200)) {
        struct dev *dev = sim_dev(world->sim);
        client->goal = dev->blocks + 1 + random_below(&client->workload->random, 5000);
        TRACE("  grow to %" PRIu64 "\n", client->goal);
        client->attempt = dev_resize(dev, client->goal) == 0 ? attempt_grow : NULL;
    } else if (chance(client, 2 * (uint64_t)world->profile->calls / 3)) {
        TRACE("  scrub\n");
        client->goal = 0;
        client->attempt = attempt_scrub;
    } else if (wants_upgrade(client)) {
        TRACE("  upgrade\n");
        client->attempt = attempt_upgrade;
    } else if (client->handle.ino != 0 && chance(client, 15)) {
        client_close(client);
    } else if (chance(client, 4)) {
        begin_txn(client);
    } else if (chance(client, 3)) {
        choose_request(client, WORKLOAD_BATCH, attempt_batch);
    } else {
        choose_request(client, WORKLOAD_PLAIN, attempt_plain);
    }
}

static int attempt(struct request *request)
{
    struct client *client = CONTAINER_OF(request, struct client, request);
    return client->attempt ? client->attempt(client) : 0;
}

static void reply(struct request *request)
{
    struct client *client = CONTAINER_OF(request, struct client, request);
    const uint64_t longest = chance(client, 50) ? 200 * NS_PER_MS : client->workload->think_ns;
    client->attempt = NULL;
    client->ready_ns =
        engine_of(client)->volume.now_ns + random_below(&client->workload->random, longest);
}

void client_act(struct client *client, bool finishing)
{
    static const struct request_maker maker = {.attempt = attempt, .reply = reply};
    client->request = (struct request){.id = client->number, .maker = &maker};
    client->goal = 0;
    if (client->in_txn)
        choose_in_txn(client, finishing);
    else
        choose_outside_txn(client);
    requests_submit(client->requests, &client->request);
}

void client_interrupt(struct client *client)
{
    TRACE("  client %" PRIu32 " is interrupted\n", client->number);
    request_cancel(&client->request);
    if (client->in_txn)
        txn_abandon(client->txn, &client->request.retry);
    client->attempt = NULL;
    end_txn(client);
}

void client_close(struct client *client)
{
    if (client->handle.ino == 0)
        return;
    TRACE("  close %" PRIu64 "\n", client->handle.ino);
    struct model *model = model_copy(world_model(client->world));
    model_close(model, client->handle.node);
    world_record(client->world, model);
    reaper_enqueue(&client->world->fs.reaper, client->handle.ino);
    client->handle = (struct handle){0};
}
