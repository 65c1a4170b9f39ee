#include "repl/repl.h"

#include "repl/catchup/fetch.h"
#include "repl/catchup/install.h"
#include "repl/catchup/repair.h"
#include "repl/catchup/serve.h"
#include "repl/consensus/consensus.h"
#include "repl/consensus/wire.h"
#include "repl/log/replay.h"
#include "repl/log/rollback.h"
#include "repl/membership/gossip.h"
#include "repl/state.h"
#include "repl/transport/outbox.h"

#include <errno.h>
#include <stdlib.h>

#define IDLE_NS NS_PER_S
#define MUTE_NS (60 * NS_PER_S)

static void write_raft_meta(void *context, struct super *super)
{
    const struct repl *repl = context;
    super->raft_meta_length =
        applied_encode(&repl->log.applied, super->totals.objects, super->raft_meta);
}

static int make_parts(struct repl *repl)
{
    const uint64_t now_ns = repl->volume->now_ns;
    repl->applier = apply_new();
    repl->rollback = rollback_new();
    repl->lost_numbers = numbers_new();
    repl->consensus = consensus_new();
    repl->wire = wire_new();
    repl->busy = busy_new();
    repl->outbox = outbox_new();
    repl->fetcher = fetch_new(random_next(&repl->random));
    repl->installer = install_new(now_ns);
    repl->server = serve_new(repl->ckpt);
    repl->repair = repair_new();
    repl->membership = membership_new();
    repl->gossip = gossip_new();
    repl->formats = formats_new();
    return repl->applier && repl->rollback && repl->lost_numbers && repl->consensus && repl->wire &&
                   repl->busy && repl->outbox && repl->fetcher && repl->installer && repl->server &&
                   repl->repair && repl->membership && repl->gossip && repl->formats
               ? 0
               : -ENOMEM;
}

static void attach(struct repl *repl)
{
    const struct raft_log *log = &repl->log;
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
    struct repl *repl = calloc(1, sizeof(*repl));
    if (!repl)
        return error_system(error, -ENOMEM, "cannot start replication");
    repl->settings = settings;
    repl->ckpt = ckpt;
    repl->volume = ckpt->volume;
    repl->net = net;
    repl->host = *host;
    repl->random.state = seed;
    repl->hard_state = *hard_state;
    repl->leader_known_ns = repl->volume->now_ns;
    clock_init(&repl->clock, settings, repl->volume->now_ns);
    int rc = make_parts(repl);
    if (rc == 0)
        rc = replay_log(ckpt, &repl->log);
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
    entries_reset(&repl->log.entries, 0);
    free(repl);
}

/* Only a member that has not yet reached its cluster does not know which that is. */
static bool is_for_us(const struct repl *repl, const struct envelope *envelope)
{
    const bool same_cluster =
        envelope->cluster == repl->hard_state.cluster && envelope->cluster != 0;
    return envelope->from != repl->hard_state.id &&
           (envelope->to == 0 || envelope->to == repl->hard_state.id) &&
           (same_cluster || (envelope->cluster == 0 && envelope->type == MESSAGE_FETCH) ||
            (repl->hard_state.cluster == 0 && envelope->type == MESSAGE_FETCHED));
}

static bool may_complain(struct repl *repl)
{
    if (repl->volume->now_ns < repl->muted_until_ns)
        return false;
    repl->muted_until_ns = repl->volume->now_ns + MUTE_NS;
    return true;
}

/* A sender of another release or another cluster has the right key, so nothing else tells of it. */
static bool open_envelope(struct repl *repl, struct decoder *in, struct envelope *envelope)
{
    if (!envelope_decode(in, envelope)) {
        if (envelope->format > SUPER_FORMAT_NEWEST && may_complain(repl))
            volume_report(repl->volume,
                          "dropped a message from a member of format %u, and this release knows "
                          "formats up to %d; install a newer lapsefs here",
                          envelope->format, SUPER_FORMAT_NEWEST);
        return false;
    }
    const uint64_t cluster = repl->hard_state.cluster;
    if (cluster != 0 && envelope->cluster != 0 && envelope->cluster != cluster &&
        may_complain(repl))
        volume_report(repl->volume,
                      "dropped a message from %s, which is in another cluster with the same key; "
                      "'lapsefs cluster init' is for the first member only, and the others 'join'",
                      envelope->address);
    return is_for_us(repl, envelope) && formats_admit(repl, envelope);
}

void repl_receive(void *context, const uint8_t *bytes, size_t size)
{
    struct repl *repl = context;
    struct decoder in = decoder_make(bytes, size);
    struct envelope envelope;
    if (repl->dead || !open_envelope(repl, &in, &envelope))
        return;
    repl->traffic.received_bytes += size;
    switch (envelope.type) {
    case MESSAGE_APPEND:
    case MESSAGE_APPENDED:
    case MESSAGE_VOTE:
    case MESSAGE_VOTED:
    case MESSAGE_BEHIND:
    case MESSAGE_TAKE_OVER:
        consensus_receive(repl, &envelope, &in);
        break;
    case MESSAGE_BUSY:
        busy_receive(repl, &in);
        break;
    case MESSAGE_JOIN:
    case MESSAGE_REFER:
    case MESSAGE_ORDER:
    case MESSAGE_OBEYED:
        membership_receive(repl, &envelope, &in);
        break;
    case MESSAGE_GOSSIP:
        gossip_receive(repl, &in);
        break;
    case MESSAGE_FETCH:
        numbers_send(repl, &envelope); /* it may never see the entries that skipped them */
        serve_receive(repl, &envelope, &in);
        break;
    case MESSAGE_SKIPPED:
        numbers_receive(repl, &in);
        break;
    case MESSAGE_FORMAT:
        formats_receive(repl, &envelope, &in);
        break;
    case MESSAGE_FETCHED:
        fetch_receive(repl, &envelope, &in);
        break;
    }
}

void repl_lost(void *context, const char *address)
{
    struct repl *repl = context;
    if (repl->dead)
        return;
    const struct raft_server *leader = member_leader(repl);
    if (leader && !member_leads(repl) && strcmp(leader->address, address) == 0)
        clock_hurry(&repl->clock, repl->volume->now_ns);
    wire_lost(repl, address);
    fetch_lost(repl, address);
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
    if (log_is_idle(&repl->log) && ckpt->wal->indexed < ckpt->wal->head &&
        ckpt->current.phase == CHECKPOINT_IDLE &&
        repl->volume->now_ns >= repl->log.changed_ns + IDLE_NS)
        ckpt_want_one(ckpt);
}

/* Any part of a step can fail the member or start a rollback, and then the others must not run. */
static bool can_work(const struct repl *repl)
{
    return !repl->dead && !rollback_is_active(repl);
}

/* Fetching builds on committed entries only. A member can hold others here if it crashed after
 * raising its floor and before rolling them back. */
static uint64_t catch_up(struct repl *repl)
{
    const uint64_t first = repl->log.commit_index + 1;
    if (first < entries_end(&repl->log.entries))
        rollback_truncate(repl, first);
    return can_work(repl) && log_is_idle(&repl->log) ? fetch_step(repl) : repl->volume->now_ns;
}

static uint64_t work(struct repl *repl)
{
    uint64_t deadline = member_is_complete(repl) ? UINT64_MAX : catch_up(repl);
    if (can_work(repl))
        repair_step(repl);
    if (can_work(repl) && !repl->in_raft && member_is_complete(repl))
        enter_raft(repl);
    if (repl->in_raft)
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
    if (!repl->dead && repl->volume->failure && !rollback_is_rewinding(repl))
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
    if (repl->dead)
        return UINT64_MAX;
    if (member_leader(repl))
        repl->leader_known_ns = now;
    serve_step(repl);
    outbox_step(repl);
    return min_u64(deadline, now + repl->settings->heartbeat_ms * NS_PER_MS);
}

void repl_wind_down(struct repl *repl)
{
    repl->winding_down = true;
    member_wake(repl);
}

void repl_check(const struct repl *repl)
{
    const struct raft_log *log = &repl->log;
    const struct ckpt *ckpt = repl->ckpt;
    if (repl->dead)
        return;
    log_check(log, ckpt->wal->totals.seq);
    const struct entry *uncommitted = log_first_uncommitted(log);
    assert(!uncommitted || ckpt->final_seq < uncommitted->seq);
    assert(ckpt->current.phase != CHECKPOINT_SWITCHING ||
           ckpt->current.next.totals.seq <= ckpt->final_seq);
    assert(ckpt->rewind.phase == REWIND_IDLE || rollback_is_active(repl));
    assert(repl->volume->name_seed == log->applied.name_seed && !ckpt->store->is_raw);
    assert(!repl->in_raft || (member_is_complete(repl) && !rollback_is_active(repl)));
    consensus_check(repl);
    serve_check(repl);
}
