#include "repl/log/apply.h"

#include "changeset/codec.h"
#include "repl/catchup/repair.h"
#include "repl/consensus/consensus.h"
#include "repl/consensus/role.h"
#include "repl/life.h"
#include "repl/log/numbers.h"
#include "repl/member.h"
#include "repl/membership/membership.h"

#include <errno.h>
#include <stdlib.h>

enum {
    ENTRIES_PER_STEP = 256,
    WINDOW_ENTRIES_MAX = 4096
};

#define WINDOW_BYTES_MAX (16 * MIB)
#define CHECKPOINT_BYTES (32 * MIB) /* of entries beyond the checkpoint, which a restart reads */

struct applier {
    struct attempt attempt;
    struct entry draft; /* of the primary's commit under way */
    uint8_t meta[SUPER_RAFT_BYTES_MAX];
    uint64_t bytes_since_checkpoint;
    uint64_t announced_seq; /* the last commit that waiters know to be durable and final */
};

struct applier *apply_new(void)
{
    return calloc(1, sizeof(struct applier));
}

void apply_delete(struct applier *applier)
{
    if (applier)
        buffer_free(&applier->draft.data);
    free(applier);
}

/* Encodes the Raft metadata for applying this entry next, and returns its length. */
static uint32_t make_meta(struct repl *repl, struct entry *entry)
{
    entry->objects = repl->ckpt->wal->totals.objects;
    const struct commit_meta meta = {entry->kind, entry->kind == ENTRY_CONFIG,
                                     repl->log->applied.last.index + 1, entry->term,
                                     entry->objects};
    if (!meta.full)
        return meta_encode(&meta, NULL, repl->applier->meta);
    struct applied_state applied = repl->log->applied;
    log_point_advance(&applied.last, entry->kind, entry->term, entry->data.bytes, entry->data.size);
    return meta_encode(&meta, &applied, repl->applier->meta);
}

static void record_applied(struct repl *repl, size_t size)
{
    struct applier *applier = repl->applier;
    struct wal *wal = repl->ckpt->wal;
    log_advance_applied(repl->log, wal->totals.seq, repl->volume->now_ns);
    wal_set_term(wal, repl->log->applied.last.term);
    applier->bytes_since_checkpoint += size;
    if (applier->bytes_since_checkpoint > CHECKPOINT_BYTES) {
        applier->bytes_since_checkpoint = 0;
        ckpt_want_one(repl->ckpt);
    }
}

static bool apply_next(struct repl *repl)
{
    struct applier *applier = repl->applier;
    struct entry *entry = entries_at(&repl->log->entries, repl->log->applied.last.index + 1);
    /* A repair and an unmount both wait until all that is applied has been committed. */
    const bool paused =
        !role_leads(repl) && (repair_is_wanted(repl) || member_is_winding_down(repl));
    if (!attempt_begin(repl, &applier->attempt) || !entry || paused)
        return false;
    struct repl_commit commit = {.raft_meta = applier->meta,
                                 .raft_meta_length = make_meta(repl, entry)};
    commit.records =
        entry_records(entry->kind, entry->data.bytes, entry->data.size, &commit.next_id);
    const int rc = member_commit(repl, &commit);
    if (rc == 0)
        record_applied(repl, entry->data.size);
    else
        attempt_park_after(repl, &applier->attempt, rc);
    return rc == 0;
}

static void advance_committed(struct repl *repl)
{
    for (const struct entry *entry;
         !member_is_dead(repl) && (entry = log_advance_committed(repl->log));) {
        numbers_record_committed(repl, repl->log->committed.index);
        if (entry->kind == ENTRY_CONFIG && role_in_raft(repl))
            consensus_config_committed(repl);
    }
}

static void make_final(struct repl *repl)
{
    struct ckpt *ckpt = repl->ckpt;
    const struct entry *next = log_first_uncommitted(repl->log);
    const uint64_t seq = next ? next->seq - 1 : ckpt->wal->totals.seq;
    const uint64_t durable_seq = min_u64(seq, ckpt->wal->durable_seq);
    if (seq != ckpt->final_seq || durable_seq != repl->applier->announced_seq)
        member_wake(repl);
    repl->applier->announced_seq = durable_seq;
    ckpt_set_final(ckpt, seq);
}

bool apply_step(struct repl *repl)
{
    uint32_t count = 0;
    while (count < ENTRIES_PER_STEP && apply_next(repl))
        count++;
    if (count > 0) {
        wal_want(repl->ckpt->wal);
        member_wake(repl);
    }
    advance_committed(repl);
    if (member_is_dead(repl))
        return false;
    make_final(repl);
    consensus_compact(repl);
    return count == ENTRIES_PER_STEP;
}

/* The uncommitted entries are few, so that they fit in the part of the log that a member keeps. */
int repl_admit(struct repl *repl, bool nosync)
{
    const struct raft_log *log = repl->log;
    struct wal *wal = repl->ckpt->wal;
    const uint64_t applied = log->applied.last.index;
    if (!role_leads(repl))
        return -EROFS;
    if (!consensus_takes_entries(repl) || membership_is_handing_over(repl) ||
        applied + 1 < entries_end(&log->entries))
        return member_wait(repl);
    const uint64_t window = nosync ? MEMBER_NOSYNC_ENTRIES : WINDOW_ENTRIES_MAX;
    if (applied - log->committed.index < min_u64(window, wal->blocks / 32) &&
        log->uncommitted_bytes < min_u64(WINDOW_BYTES_MAX, wal->blocks * BLOCK_BYTES / 16))
        return 0;
    wal_want(wal);
    return member_wait(repl);
}

int repl_begin(struct repl *repl, uint64_t next_id, const uint8_t **meta, uint32_t *meta_length)
{
    assert(role_leads(repl));
    assert(repl->log->applied.last.index + 1 == entries_end(&repl->log->entries));
    struct entry *draft = &repl->applier->draft;
    draft->kind = ENTRY_COMMIT;
    draft->term = repl->hard_state->term;
    *meta = repl->applier->meta;
    *meta_length = make_meta(repl, draft);
    const int rc = entries_reserve(&repl->log->entries);
    return rc < 0 ? rc : entry_begin(&draft->data, next_id);
}

int repl_add(struct repl *repl, const struct record *record)
{
    return change_encode(&repl->applier->draft.data, SIZE_MAX, &(struct change){.record = *record});
}

void repl_finish(struct repl *repl, bool nosync)
{
    struct entry *draft = &repl->applier->draft;
    const size_t size = draft->data.size;
    assert(role_leads(repl) && size > 0);
    draft->nosync = nosync;
    (void)log_append(repl->log, draft); /* repl_begin made room */
    record_applied(repl, size);
}
