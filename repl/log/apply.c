/* An entry's life after Raft has it: applied, committed, and at last let go. */
#include "repl/member.h"

#include "changeset/codec.h"

#include <errno.h>

enum {
    ENTRIES_PER_STEP = 256,
    WINDOW_ENTRIES_MAX = 4096
};

#define WINDOW_BYTES_MAX (16 * MIB)
#define CHECKPOINT_BYTES \
    (32 * MIB) /* of entries beyond the checkpoint, which a restart must read */

static void advance(struct log_point *last, const struct entry *entry)
{
    log_point_advance(last, entry->kind, entry->term, entry->data.bytes, entry->data.size);
}

/* The Raft metadata for applying this entry next. */
static uint32_t make_meta(struct repl *repl, struct entry *entry)
{
    entry->objects = repl->ckpt->wal->totals.objects;
    const struct commit_meta meta = {entry->kind, entry->kind == ENTRY_CONFIG,
                                     repl->applied.last.index + 1, entry->term, entry->objects};
    if (!meta.full)
        return meta_encode(&meta, NULL, repl->meta);
    struct applied_state applied = repl->applied;
    advance(&applied.last, entry);
    return meta_encode(&meta, &applied, repl->meta);
}

static void record_applied(struct repl *repl, struct entry *entry)
{
    struct ckpt *ckpt = repl->ckpt;
    entry->seq = ckpt->wal->totals.seq;
    ckpt->wal->term = entry->term;
    advance(&repl->applied.last, entry);
    repl->uncommitted_bytes += entry->data.size;
    repl->changed_ns = repl->volume->now_ns;
    repl->bytes_since_checkpoint += entry->data.size;
    if (repl->bytes_since_checkpoint > CHECKPOINT_BYTES) {
        repl->bytes_since_checkpoint = 0;
        ckpt->checkpoint_wanted = true;
    }
}

static bool apply_next(struct repl *repl)
{
    struct entry *entry = entries_at(&repl->entries, repl->applied.last.index + 1);
    /* A repair and an unmount both wait for what is applied to be committed. */
    const bool paused = !member_leads(repl) && (repl->repair.wanted || repl->winding_down);
    if (!entry || paused || !member_may_commit(repl))
        return false;
    struct repl_commit commit = {.raft_meta = repl->meta,
                                 .raft_meta_length = make_meta(repl, entry)};
    commit.records =
        entry_records(entry->kind, entry->data.bytes, entry->data.size, &commit.next_id);
    if (member_commit(repl, &commit) < 0)
        return false;
    repl->unapplied_bytes -= entry->data.size;
    record_applied(repl, entry);
    return true;
}

static void tell_config_committed(struct repl *repl)
{
    struct raft_event event = {.type = RAFT_CONFIGURATION};
    event.configuration.index = repl->committed.index;
    const int rc = config_open(&repl->committed.config, &event.configuration.conf);
    if (rc < 0)
        member_fail(repl, rc, "reading the cluster's members");
    else
        consensus_tell(repl, &event);
}

static void advance_committed(struct repl *repl)
{
    while (!repl->dead &&
           repl->committed.index < min_u64(repl->commit_index, repl->applied.last.index)) {
        const struct entry *entry = entries_at(&repl->entries, repl->committed.index + 1);
        advance(&repl->committed, entry);
        numbers_record_committed(repl, repl->committed.index);
        repl->uncommitted_bytes -= entry->data.size;
        if (entry->kind == ENTRY_CONFIG && repl->in_raft)
            tell_config_committed(repl);
    }
    if (repl->dead)
        return;
    const struct entry *next = entries_at(&repl->entries, repl->committed.index + 1);
    const uint64_t seq = next && next->seq ? next->seq - 1 : repl->ckpt->wal->totals.seq;
    if (seq != repl->ckpt->final_seq) {
        waits_wake_up_to(&repl->volume->waits, WAIT_DURABLE, seq);
        waits_wake(&repl->volume->waits, WAIT_CLUSTER, 0);
    }
    repl->ckpt->final_seq = seq;
}

/* The store itself is Raft's snapshot, so one is taken just by saying so. An entry that cannot be
 * sent goes as soon as it may, so that whoever lacks it is told to fetch. */
static void let_go(struct repl *repl)
{
    const struct entries *entries = &repl->entries;
    const uint64_t budget = replay_budget(repl);
    const bool has_lost = repl->lost_index >= entries->first;
    if ((entries->memory <= budget + repl->uncommitted_bytes + repl->unapplied_bytes &&
         !has_lost) ||
        repl->committed.index <= repl->snapshot_index || !repl->in_raft)
        return;
    uint64_t first = entries->first;
    /* The others can commit an entry before it is durable here, and libraft needs it till then. */
    const uint64_t last = min_u64(repl->committed.index, repl->persisted);
    for (uint64_t memory = entries->memory;
         (memory > budget / 8 * 7 || first <= repl->lost_index) && first <= last;)
        memory -= entry_memory(entries_at(entries, first++));

    struct raft_event event = {.type = RAFT_SNAPSHOT};
    event.snapshot.trailing = (uint32_t)(repl->committed.index + 1 - first);
    event.snapshot.metadata = (struct raft_snapshot_metadata){
        .index = repl->committed.index,
        .term = repl->committed.term,
        .configuration_index = repl->committed.config.index,
    };
    if (first == entries->first ||
        config_open(&repl->committed.config, &event.snapshot.metadata.configuration) < 0)
        return;
    repl->snapshot_index = repl->committed.index;
    if (consensus_tell(repl, &event))
        entries_drop_before(&repl->entries, first);
}

bool apply_step(struct repl *repl)
{
    uint32_t count = 0;
    while (count < ENTRIES_PER_STEP && apply_next(repl))
        count++;
    if (count > 0) {
        wal_want(repl->ckpt->wal);
        waits_wake(&repl->volume->waits, WAIT_CLUSTER, 0);
    }
    advance_committed(repl);
    if (!repl->dead)
        let_go(repl);
    return count == ENTRIES_PER_STEP;
}

/* The uncommitted entries are few, so that they fit in the part of the log that a member keeps. */
int repl_admit(struct repl *repl, bool nosync)
{
    struct wal *wal = repl->ckpt->wal;
    const uint64_t applied = repl->applied.last.index;
    if (!member_leads(repl))
        return -EROFS;
    if (repl->must_skip || repl->hand_over_to || raft_transferee(&repl->raft) ||
        applied + 1 < entries_end(&repl->entries))
        return wait_for(&repl->volume->waits, WAIT_CLUSTER, 0);
    const uint64_t window = nosync ? MEMBER_NOSYNC_ENTRIES : WINDOW_ENTRIES_MAX;
    if (applied - repl->committed.index < min_u64(window, wal->blocks / 32) &&
        repl->uncommitted_bytes < min_u64(WINDOW_BYTES_MAX, wal->blocks * BLOCK_BYTES / 16))
        return 0;
    wal_want(wal);
    return wait_for(&repl->volume->waits, WAIT_CLUSTER, 0);
}

int repl_begin(struct repl *repl, uint64_t next_id, const uint8_t **meta,
               uint32_t *raft_meta_length)
{
    repl->draft.kind = ENTRY_COMMIT;
    repl->draft.term = raft_current_term(&repl->raft);
    *meta = repl->meta;
    *raft_meta_length = make_meta(repl, &repl->draft);
    const int rc = entries_reserve(&repl->entries);
    return rc < 0 ? rc : entry_begin(&repl->draft.data, next_id);
}

int repl_add(struct repl *repl, const struct record *record)
{
    return change_encode(&repl->draft.data, SIZE_MAX, &(struct change){.record = *record});
}

void repl_finish(struct repl *repl, bool nosync)
{
    repl->draft.nosync = nosync;
    record_applied(repl, &repl->draft);
    (void)entries_append(&repl->entries, &repl->draft);
}
