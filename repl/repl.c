#include "repl/repl.h"

#include "base/random.h"
#include "repl/catchup/fetch.h"
#include "repl/catchup/install.h"
#include "repl/catchup/repair.h"
#include "repl/catchup/serve.h"
#include "repl/consensus/clock.h"
#include "repl/consensus/consensus.h"
#include "repl/consensus/role.h"
#include "repl/consensus/wire.h"
#include "repl/life.h"
#include "repl/log/replay.h"
#include "repl/log/rollback.h"
#include "repl/member.h"
#include "repl/membership/gossip.h"
#include "repl/transport/outbox.h"

#include <errno.h>
#include <stdlib.h>

#define IDLE_NS NS_PER_S

static void write_raft_meta(void *context, struct super *super)
{
    const struct repl *repl = context;
    super->raft_meta_length =
        applied_encode(&repl->log->applied, super->totals.objects, super->raft_meta);
}

static void free_parts(const struct repl *repl)
{
    apply_delete(repl->applier);
    rollback_delete(repl->rollback);
    numbers_delete(repl->lost_numbers);
    outbox_delete(repl->outbox);
    install_delete(repl->installer);
    serve_delete(repl->server);
    free(repl->consensus);
    free(repl->wire);
    free(repl->busy);
    free(repl->fetcher);
    free(repl->repair);
    free(repl->membership);
    free(repl->gossip);
    free(repl->formats);
    free(repl->inbox);
    free(repl->role);
    free(repl->clock);
    free(repl->life);
    log_delete(repl->log);
}

static bool has_every_part(const struct repl *repl)
{
    return repl->log && repl->life && repl->clock && repl->role && repl->consensus && repl->wire &&
           repl->busy && repl->applier && repl->rollback && repl->lost_numbers && repl->inbox &&
           repl->outbox && repl->fetcher && repl->installer && repl->server && repl->repair &&
           repl->membership && repl->gossip && repl->formats;
}

/* NULL if memory ran out. */
static struct repl *new_member(struct ckpt *ckpt, const struct settings *settings,
                               const struct hard_state *hard_state, struct net *net,
                               const struct repl_host *host, uint64_t seed)
{
    struct random random = {seed};
    const uint64_t fetch_seed = random_next(&random);
    struct outbox *outbox = outbox_new(net, hard_state);
    const struct repl parts = {
        .settings = settings,
        .ckpt = ckpt,
        .volume = ckpt->volume,
        .host = *host,
        .hard_state = outbox ? outbox_hard_state(outbox) : NULL,
        .log = log_new(),
        .life = life_new(),
        .clock = clock_new(ckpt->volume, settings),
        .role = role_new(ckpt->volume->now_ns),
        .consensus = consensus_new(random.state),
        .wire = wire_new(),
        .busy = busy_new(),
        .applier = apply_new(),
        .rollback = rollback_new(),
        .lost_numbers = numbers_new(),
        .inbox = inbox_new(),
        .outbox = outbox,
        .fetcher = fetch_new(fetch_seed),
        .installer = install_new(ckpt->volume->now_ns),
        .server = serve_new(ckpt),
        .repair = repair_new(),
        .membership = membership_new(),
        .gossip = gossip_new(),
        .formats = formats_new(),
    };
    struct repl *repl = has_every_part(&parts) ? malloc(sizeof(*repl)) : NULL;
    if (repl)
        return memcpy(repl, &parts, sizeof(*repl));
    free_parts(&parts);
    return NULL;
}

static void attach(struct repl *repl)
{
    const struct raft_log *log = repl->log;
    ckpt_set_annotator(repl->ckpt, write_raft_meta, repl);
    volume_set_name_seed(repl->volume, log->applied.name_seed);
    repair_attach(repl);
    for (uint64_t index = max_u64(log->entries.first, 1); index <= log->committed.index; index++)
        numbers_record_committed(repl, index);
}

int repl_open(struct ckpt *ckpt, const struct settings *settings,
              const struct hard_state *hard_state, struct net *net, const struct repl_host *host,
              uint64_t seed, struct repl **out, struct error *error)
{
    assert(settings->heartbeat_ms > 0 && settings->election_timeout_ms > 0);
    assert(settings->cluster_timeout_ms > 0 && settings->fetch_timeout_ms > 0);
    struct repl *repl = new_member(ckpt, settings, hard_state, net, host, seed);
    if (!repl)
        return error_system(error, -ENOMEM, "cannot start replication");
    const int rc = replay_log(ckpt, repl->log);
    if (rc < 0) {
        repl_close(repl);
        return error_system(error, rc, "cannot read the cluster's log");
    }
    attach(repl);
    *out = repl;
    return 0;
}

void repl_close(struct repl *repl)
{
    volume_drain(repl->volume);
    member_stop(repl);
    ckpt_set_annotator(repl->ckpt, NULL, NULL);
    store_set_supplier(repl->ckpt->store, NULL);
    free_parts(repl);
    free(repl);
}

/* Raft takes whatever it is started with to be durable. */
static void enter_raft(struct repl *repl)
{
    struct wal *wal = repl->ckpt->wal;
    wal_want(wal);
    if (wal->durable_seq == wal->totals.seq && !repair_is_wanted(repl))
        consensus_start(repl);
}

/* An idle member checkpoints its tail, so that after a crash it knows all of it to be committed. */
static void checkpoint_if_idle(struct repl *repl)
{
    struct ckpt *ckpt = repl->ckpt;
    if (log_is_idle(repl->log) && ckpt->wal->indexed < ckpt->wal->head &&
        ckpt->current.phase == CHECKPOINT_IDLE &&
        repl->volume->now_ns >= repl->log->changed_ns + IDLE_NS)
        ckpt_want_one(ckpt);
}

/* Any part of a step can fail the member or start a rollback, and then the others must not run. */
static bool can_work(const struct repl *repl)
{
    return !member_is_dead(repl) && !rollback_is_active(repl);
}

/* Fetching builds on committed entries only. A member can hold others here if it crashed after
 * raising its floor and before rolling them back. */
static uint64_t catch_up(struct repl *repl)
{
    const uint64_t first = repl->log->commit_index + 1;
    if (first < entries_end(&repl->log->entries))
        rollback_truncate(repl, first);
    return can_work(repl) && log_is_idle(repl->log) ? fetch_step(repl) : repl->volume->now_ns;
}

static uint64_t work(struct repl *repl)
{
    uint64_t deadline = member_is_complete(repl) ? UINT64_MAX : catch_up(repl);
    if (can_work(repl))
        repair_step(repl);
    if (can_work(repl) && !role_in_raft(repl) && member_is_complete(repl))
        enter_raft(repl);
    if (role_in_raft(repl))
        deadline = min_u64(deadline, consensus_step(repl));
    if (can_work(repl) && apply_step(repl))
        deadline = repl->volume->now_ns;
    if (can_work(repl))
        deadline = min_u64(deadline, membership_step(repl));
    if (can_work(repl))
        checkpoint_if_idle(repl);
    return deadline;
}

/* A failed store is still read, so the host must first hear what a rewind has restored. */
static void follow_failure(struct repl *repl)
{
    if (!member_is_dead(repl) && repl->volume->failure && !rollback_is_rewinding(repl))
        member_fail(repl, repl->volume->failure, "the store");
}

uint64_t repl_step(struct repl *repl)
{
    const uint64_t now = repl->volume->now_ns;
    follow_failure(repl);
    rollback_step(repl);
    follow_failure(repl);
    uint64_t deadline = UINT64_MAX;
    if (can_work(repl)) {
        deadline = work(repl);
        if (rollback_is_active(repl))
            deadline = now;
    }
    if (member_is_dead(repl))
        return UINT64_MAX;
    role_step(repl);
    serve_step(repl);
    outbox_step(repl);
    return min_u64(deadline, now + repl->settings->heartbeat_ms * NS_PER_MS);
}

void repl_check(const struct repl *repl)
{
    const struct raft_log *log = repl->log;
    const struct ckpt *ckpt = repl->ckpt;
    if (member_is_dead(repl))
        return;
    log_check(log, ckpt->wal->totals.seq);
    const struct entry *uncommitted = log_first_uncommitted(log);
    assert(!uncommitted || ckpt->final_seq < uncommitted->seq);
    assert(ckpt->current.phase != CHECKPOINT_SWITCHING ||
           ckpt->current.next.totals.seq <= ckpt->final_seq);
    assert(ckpt->rewind.phase == REWIND_IDLE || rollback_is_active(repl));
    assert(repl->volume->name_seed == log->applied.name_seed && !ckpt->store->is_raw);
    assert(!role_in_raft(repl) || (member_is_complete(repl) && !rollback_is_active(repl)));
    consensus_check(repl);
    serve_check(repl);
}
