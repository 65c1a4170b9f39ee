/* A member: opening, closing, messages in, and the order of its work. */
#include "repl/consensus/wire.h"

#include <errno.h>
#include <stdlib.h>

#define IDLE_NS NS_PER_S
#define MUTE_NS (60 * NS_PER_S)
#define TICK_NS (MEMBER_HEARTBEAT_MS * NS_PER_MS)

static void write_raft_meta(void *context, struct super *super)
{
    const struct repl *repl = context;
    super->raft_meta_length =
        applied_encode(&repl->applied, super->totals.objects, super->raft_meta);
}

void member_fail(struct repl *repl, int code, const char *doing)
{
    if (!repl->dead)
        volume_fail(repl->volume, code, doing);
    repl->dead = true;
    consensus_stop(repl);
}

/* Sets the hooks in the engine and reads the log. After an error the member is dead. */
static int member_load(struct repl *repl)
{
    const int rc = replay_log(repl);
    if (rc < 0)
        return rc;
    repl->ckpt->write_raft_meta = write_raft_meta;
    repl->ckpt->raft_meta_context = repl;
    repl->volume->name_seed = repl->applied.name_seed;
    repair_attach(repl);
    repl->commit_index = max_u64(repl->commit_index, repl->committed.index);
    for (uint64_t index = max_u64(repl->entries.first, 1); index <= repl->committed.index; index++)
        numbers_record_committed(repl, index);
    repl->parked_wakeups = repl->unapplied_bytes = repl->uncommitted_bytes = 0;
    for (uint64_t index = repl->committed.index + 1; index < entries_end(&repl->entries); index++)
        repl->uncommitted_bytes += entries_at(&repl->entries, index)->data.size;
    return 0;
}

static int list_keys(const struct repl *repl, uint64_t from, struct buffer *keys)
{
    int rc = 0;
    for (const struct entry *entry; rc == 0 && (entry = entries_at(&repl->entries, from)); from++) {
        uint64_t next_id;
        struct decoder in =
            entry_records(entry->kind, entry->data.bytes, entry->data.size, &next_id);
        for (struct record record; rc == 0 && record_decode(&in, &record);)
            rc = buffer_append(keys, &record.key, sizeof(record.key));
    }
    return rc;
}

static void roll_back(struct repl *repl, uint64_t index)
{
    const struct entry *first = entries_at(&repl->entries, index);
    const struct discard_span span = {.seq = first->seq, .objects = first->objects};
    const uint64_t count = entries_end(&repl->entries) - index;
    struct buffer keys = {0};
    serve_drop_all(repl);
    outbox_sync(repl);
    int rc = repl->dead ? -EIO : list_keys(repl, index, &keys);
    if (rc == 0)
        rc = numbers_drop_from(repl, index);
    if (rc == 0) {
        repl->host.reverting(repl->host.context, &keys);
        rc = repl->host.roll_back(repl->host.context, span);
        repl->dead = rc < 0;
    }
    if (rc == 0)
        rc = member_load(repl);
    if (rc == 0)
        repl->host.reverting(repl->host.context, &keys);
    else
        member_fail(repl, rc, "rolling back commits");
    buffer_free(&keys);
    if (repl->dead)
        return;
    repl->traffic.rolled_back += count;
    volume_report(repl->volume, "rolled back %llu commits that no majority was known to hold",
                  (unsigned long long)count);
}

void rollback_truncate(struct repl *repl, uint64_t index)
{
    assert(index > repl->committed.index);
    consensus_stop(repl);
    if (repl->dead)
        return;
    entries_drop_from(&repl->entries, repl->applied.last.index + 1);
    repl->unapplied_bytes = 0;
    repl->fetcher.serial++;
    repl->commit_index = min_u64(repl->commit_index, min_u64(index - 1, repl->applied.last.index));
    if (index <= repl->applied.last.index)
        roll_back(repl, index);
    if (!repl->dead)
        waits_wake_all(&repl->volume->waits);
}

bool member_may_commit(const struct repl *repl)
{
    return !repl->dead && repl->parked_wakeups != repl->volume->waits.events + 1;
}

int member_commit(struct repl *repl, const struct repl_commit *commit)
{
    const int rc = repl->host.commit(repl->host.context, commit);
    /* Damage, and a checkpoint that cannot be committed, can end once the others are back. A member
     * that fetches can make room. */
    if (rc == -E_WAIT || (rc == -EIO && !repl->volume->failure) ||
        (rc == -ENOSPC && !member_is_complete(repl)))
        repl->parked_wakeups = repl->volume->waits.events + 1;
    else if (rc < 0)
        member_fail(repl, rc, "applying the primary's commit");
    return rc;
}

int repl_open(struct ckpt *ckpt, const struct hard_state *hard_state, struct net *net,
              const struct repl_host *host, uint64_t seed, struct repl **out, struct error *error)
{
    struct repl *repl = calloc(1, sizeof(*repl));
    if (!repl)
        return error_system(error, -ENOMEM, "cannot start replication");
    repl->ckpt = ckpt;
    repl->volume = ckpt->volume;
    repl->net = net;
    repl->host = *host;
    repl->random.state = seed;
    repl->hard_state = *hard_state;
    repl->hard_state_durable = hard_state->serial;
    repl->fetcher.serial = random_next(&repl->random) >> 1; /* unlike any of an earlier mount */
    repl->clock.read_ns = repl->led_ns = repl->fetcher.progress_ns = repl->volume->now_ns;
    int rc = ownership_probe(&repl->raft_copies);
    if (rc == 0)
        rc = member_load(repl);
    if (rc < 0) {
        repl_close(repl);
        return error_system(error, rc, "cannot read the cluster's log");
    }
    *out = repl;
    return 0;
}

void repl_close(struct repl *repl)
{
    volume_drain(repl->volume);
    repl->ckpt->write_raft_meta = NULL;
    repl->ckpt->store->remote = NULL;
    consensus_stop(repl);
    serve_drop_all(repl);
    fetch_close(repl);
    numbers_close(repl);
    entries_reset(&repl->entries, 0);
    buffer_free(&repl->draft.data);
    buffer_free(&repl->held);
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
    const uint32_t version = decoder_left(in) > 0 ? *in->at : MESSAGE_VERSION;
    if (!envelope_decode(in, envelope)) {
        if (version != MESSAGE_VERSION && may_complain(repl))
            volume_report(repl->volume,
                          "dropped a message of version %u, and this release speaks version %d; "
                          "give every member the same release",
                          version, MESSAGE_VERSION);
        return false;
    }
    const uint64_t cluster = repl->hard_state.cluster;
    if (cluster != 0 && envelope->cluster != 0 && envelope->cluster != cluster &&
        may_complain(repl))
        volume_report(repl->volume,
                      "dropped a message from %s, which is in another cluster with the same key; "
                      "'lapsefs cluster init' is for the first member only, and the others 'join'",
                      envelope->address);
    return is_for_us(repl, envelope);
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
    const struct raft_server *leader = consensus_leader(repl);
    if (leader && !member_leads(repl) && strcmp(leader->address, address) == 0)
        clock_hurry(repl);
    wire_lost(repl, address);
    fetch_lost(repl, address);
}

/* Raft takes whatever it is started with to be durable. */
static void enter_raft(struct repl *repl)
{
    struct wal *wal = repl->ckpt->wal;
    wal_want(wal);
    if (wal->durable_seq == wal->totals.seq && !repl->repair.wanted)
        consensus_start(repl);
}

/* An idle member checkpoints its tail, so that after a crash it knows all of it to be committed. */
static void tidy(struct repl *repl)
{
    const uint64_t now = repl->volume->now_ns;
    struct ckpt *ckpt = repl->ckpt;
    if (consensus_leader(repl))
        repl->led_ns = now;
    if (member_is_idle(repl) && ckpt->wal->indexed < ckpt->wal->head &&
        ckpt->current.phase == CHECKPOINT_IDLE && now >= repl->changed_ns + IDLE_NS)
        ckpt->checkpoint_wanted = true;
    /* A void span goes only when the log's start passes it, which a large log can put off
     * for days. */
    if (ckpt->super.discards.count > DISCARDS_MAX / 2 && ckpt->wanted_start <= ckpt->wal->start)
        ckpt_want_all(ckpt);
}

/* Fetching builds on what is committed. A crash can leave more: it may come between the floor and
 * the cut that follows it. */
static uint64_t become_complete(struct repl *repl)
{
    const uint64_t first = max_u64(repl->commit_index, repl->committed.index) + 1;
    if (first < entries_end(&repl->entries))
        rollback_truncate(repl, first);
    return repl->dead ? UINT64_MAX : fetch_step(repl);
}

uint64_t repl_step(struct repl *repl)
{
    if (!repl->dead && repl->volume->failure)
        member_fail(repl, repl->volume->failure, "the store");
    if (repl->dead)
        return UINT64_MAX;
    const uint64_t now = repl->volume->now_ns;
    uint64_t deadline = member_is_complete(repl) ? UINT64_MAX : become_complete(repl);
    if (!repl->dead)
        repair_step(repl);
    if (!repl->dead && !repl->in_raft && member_is_complete(repl))
        enter_raft(repl);
    if (repl->in_raft)
        deadline = min_u64(deadline, consensus_step(repl));
    if (!repl->dead && apply_step(repl))
        deadline = now;
    if (!repl->dead)
        membership_step(repl);
    if (repl->dead)
        return UINT64_MAX;
    serve_step(repl);
    tidy(repl);
    outbox_step(repl);
    return min_u64(deadline, min_u64(repl->periodic_ns, now + TICK_NS));
}

void repl_wind_down(struct repl *repl)
{
    repl->winding_down = true;
}

struct repl_status repl_status(const struct repl *repl)
{
    const bool stands = repl->in_raft && repl->raft.state == RAFT_CANDIDATE;
    const enum repl_role otherwise = stands ? REPL_CANDIDATE : REPL_REPLICA;
    return (struct repl_status){
        .role = member_leads(repl) ? REPL_PRIMARY : otherwise,
        .complete = member_is_complete(repl),
        .stalled = repl->dead || (member_is_complete(repl) && !member_is_idle(repl) &&
                                  repl->volume->now_ns > repl->led_ns + MEMBER_TIMEOUT_NS),
        .leaderless = !consensus_leader(repl),
        .term = repl->hard_state.term,
        .index = repl->applied.last.index,
        .committed = repl->committed.index,
        .memory = repl->entries.memory,
    };
}

uint32_t repl_members(const struct repl *repl, struct repl_member members[REPL_MEMBERS_MAX])
{
    struct raft_configuration config;
    (void)config_open(&repl->applied.last.config, &config);
    const struct raft_server *leader = consensus_leader(repl);
    const uint32_t count = (uint32_t)min_u64(config.n, REPL_MEMBERS_MAX);
    for (uint32_t i = 0; i < count; i++) {
        const struct raft_server *server = &config.servers[i];
        members[i] = (struct repl_member){
            .id = server->id,
            .voter = server->role == RAFT_VOTER,
            .primary = leader && leader->id == server->id,
            .self = server->id == repl->hard_state.id,
            .lag = leader ? gossip_lag_of(repl, server->id) : UINT64_MAX,
        };
        strncpy(members[i].address, server->address, sizeof(members[i].address) - 1);
    }
    raft_configuration_close(&config);
    return count;
}

const struct repl_traffic *repl_traffic(const struct repl *repl)
{
    return &repl->traffic;
}
