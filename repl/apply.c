/* An entry's life after Raft has it: applied, settled, and at last let go. */
#include "repl/member.h"

#include "changeset/codec.h"

#include <errno.h>

enum {
    ENTRIES_PER_STEP = 256,
    WINDOW_ENTRIES_MAX = 4096
};

#define WINDOW_BYTES_MAX (16 * MIB)
#define ROUND_BYTES (32 * MIB) /* of entries beyond the checkpoint, which a restart must read */

static void advance(struct mark *mark, const struct entry *entry)
{
    mark_advance(mark, entry->kind, entry->term, entry->data.bytes, entry->data.size);
}

/* The note for applying this entry next. */
static uint32_t make_note(struct repl *repl, struct entry *entry)
{
    entry->objects = repl->ckpt->wal->totals.objects;
    const struct note note = {entry->kind, entry->kind == ENTRY_ROSTER,
                              repl->standing.mark.index + 1, entry->term, entry->objects};
    if (!note.full)
        return note_encode(&note, NULL, repl->note);
    struct standing standing = repl->standing;
    advance(&standing.mark, entry);
    return note_encode(&note, &standing, repl->note);
}

static void note_applied(struct repl *repl, struct entry *entry)
{
    struct ckpt *ckpt = repl->ckpt;
    entry->seq = ckpt->wal->totals.seq;
    ckpt->wal->term = entry->term;
    advance(&repl->standing.mark, entry);
    repl->unsettled_bytes += entry->data.size;
    repl->changed_ns = repl->volume->now_ns;
    repl->bytes_since_round += entry->data.size;
    if (repl->bytes_since_round > ROUND_BYTES) {
        repl->bytes_since_round = 0;
        ckpt->checkpoint_wanted = true;
    }
}

static bool apply_next(struct repl *repl)
{
    struct entry *entry = entries_at(&repl->entries, repl->standing.mark.index + 1);
    /* A repair and an unmount both wait for what is applied to settle. */
    const bool paused = !member_leads(repl) && (repl->repair.wanted || repl->winding_down);
    if (!entry || paused || !member_may_commit(repl))
        return false;
    struct repl_commit commit = {.raft_meta = repl->note,
                                 .raft_meta_length = make_note(repl, entry)};
    commit.records =
        entry_records(entry->kind, entry->data.bytes, entry->data.size, &commit.next_id);
    if (member_commit(repl, &commit) < 0)
        return false;
    repl->unapplied_bytes -= entry->data.size;
    note_applied(repl, entry);
    return true;
}

static void tell_roster_settled(struct repl *repl)
{
    struct raft_event event = {.type = RAFT_CONFIGURATION};
    event.configuration.index = repl->settled.index;
    const int rc = roster_open(&repl->settled.roster, &event.configuration.conf);
    if (rc < 0)
        member_fail(repl, rc, "reading the cluster's members");
    else
        consensus_tell(repl, &event);
}

static void settle(struct repl *repl)
{
    while (!repl->dead &&
           repl->settled.index < min_u64(repl->committed, repl->standing.mark.index)) {
        const struct entry *entry = entries_at(&repl->entries, repl->settled.index + 1);
        advance(&repl->settled, entry);
        numbers_settle(repl, repl->settled.index);
        repl->unsettled_bytes -= entry->data.size;
        if (entry->kind == ENTRY_ROSTER && repl->in_raft)
            tell_roster_settled(repl);
    }
    if (repl->dead)
        return;
    const struct entry *next = entries_at(&repl->entries, repl->settled.index + 1);
    const uint64_t seq = next && next->seq ? next->seq - 1 : repl->ckpt->wal->totals.seq;
    if (seq != repl->ckpt->settled_seq) {
        waits_wake_up_to(&repl->volume->waits, WAIT_DURABLE, seq);
        waits_wake(&repl->volume->waits, WAIT_CLUSTER, 0);
    }
    repl->ckpt->settled_seq = seq;
}

/* The store itself is Raft's snapshot, so one is taken just by saying so. An entry that cannot be
 * sent goes as soon as it may, so that whoever lacks it is told to fetch. */
static void let_go(struct repl *repl)
{
    const struct entries *entries = &repl->entries;
    const uint64_t budget = replay_budget(repl);
    const bool has_lost = repl->lost_index >= entries->first;
    if ((entries->memory <= budget + repl->unsettled_bytes + repl->unapplied_bytes && !has_lost) ||
        repl->settled.index <= repl->snapshot_index || !repl->in_raft)
        return;
    uint64_t first = entries->first;
    /* The others can settle an entry before it is durable here, and libraft needs it till then. */
    const uint64_t last = min_u64(repl->settled.index, repl->persisted);
    for (uint64_t memory = entries->memory;
         (memory > budget / 8 * 7 || first <= repl->lost_index) && first <= last;)
        memory -= entry_memory(entries_at(entries, first++));

    struct raft_event event = {.type = RAFT_SNAPSHOT};
    event.snapshot.trailing = (uint32_t)(repl->settled.index + 1 - first);
    event.snapshot.metadata = (struct raft_snapshot_metadata){
        .index = repl->settled.index,
        .term = repl->settled.term,
        .configuration_index = repl->settled.roster.index,
    };
    if (first == entries->first ||
        roster_open(&repl->settled.roster, &event.snapshot.metadata.configuration) < 0)
        return;
    repl->snapshot_index = repl->settled.index;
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
    settle(repl);
    if (!repl->dead)
        let_go(repl);
    return count == ENTRIES_PER_STEP;
}

/* The unsettled entries are few, so that they fit in the part of the log that a member keeps. */
int repl_admit(struct repl *repl, bool nosync)
{
    struct wal *wal = repl->ckpt->wal;
    const uint64_t applied = repl->standing.mark.index;
    if (!member_leads(repl))
        return -EROFS;
    if (repl->must_skip || repl->hand_over_to || raft_transferee(&repl->raft) ||
        applied + 1 < entries_end(&repl->entries))
        return wait_for(&repl->volume->waits, WAIT_CLUSTER, 0);
    const uint64_t window = nosync ? MEMBER_NOSYNC_ENTRIES : WINDOW_ENTRIES_MAX;
    if (applied - repl->settled.index < min_u64(window, wal->blocks / 32) &&
        repl->unsettled_bytes < min_u64(WINDOW_BYTES_MAX, wal->blocks * BLOCK_BYTES / 16))
        return 0;
    wal_want(wal);
    return wait_for(&repl->volume->waits, WAIT_CLUSTER, 0);
}

int repl_begin(struct repl *repl, uint64_t next_id, const uint8_t **note,
               uint32_t *raft_meta_length)
{
    repl->draft.kind = ENTRY_COMMIT;
    repl->draft.term = raft_current_term(&repl->raft);
    *note = repl->note;
    *raft_meta_length = make_note(repl, &repl->draft);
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
    note_applied(repl, &repl->draft);
    (void)entries_append(&repl->entries, &repl->draft);
}
