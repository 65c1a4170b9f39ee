#include "repl/log/rollback.h"

#include "repl/consensus/role.h"
#include "repl/life.h"
#include "repl/log/numbers.h"
#include "repl/member.h"
#include "repl/transport/outbox.h"

#include <inttypes.h>
#include <stdlib.h>

struct rollback {
    uint64_t index;     /* of the first entry to go; 0: none is under way */
    uint64_t count;     /* of those that have gone; 0 until then */
    struct buffer keys; /* struct key: all that they wrote */
    struct attempt attempt;
    uint64_t total; /* of the entries of every rollback so far */
};

static const char doing[] = "rolling back commits";

struct rollback *rollback_new(void)
{
    return calloc(1, sizeof(struct rollback));
}

void rollback_delete(struct rollback *rollback)
{
    if (rollback)
        buffer_free(&rollback->keys);
    free(rollback);
}

bool rollback_is_active(const struct repl *repl)
{
    return repl->rollback->index != 0;
}

bool rollback_is_rewinding(const struct repl *repl)
{
    return repl->rollback->count != 0;
}

static int list_keys(const struct entries *entries, uint64_t index, struct buffer *keys)
{
    int rc = 0;
    for (const struct entry *entry; rc == 0 && (entry = entries_at(entries, index)); index++) {
        uint64_t next_id;
        struct decoder in =
            entry_records(entry->kind, entry->data.bytes, entry->data.size, &next_id);
        /* Not as a change set: a lost entry still has EXTENT records. */
        for (struct record record; rc == 0 && record_decode(&in, &record);)
            rc = buffer_append(keys, &record.key, sizeof(record.key));
    }
    return rc;
}

void rollback_truncate(struct repl *repl, uint64_t index)
{
    assert(!rollback_is_active(repl));
    role_leave_raft(repl);
    if (member_is_dead(repl))
        return;
    log_drop_unapplied(repl->log, index);
    waits_wake_all(&repl->volume->waits); /* the member's role has changed */
    if (index > repl->log->applied.last.index)
        return;
    repl->rollback->index = index;
    const int rc = list_keys(&repl->log->entries, index, &repl->rollback->keys);
    if (rc < 0)
        member_fail(repl, rc, doing);
}

/* A name's key has only its hash, so the host needs its item, both before and after. A name whose
 * segment cannot be read cannot have been shown to anyone. */
static int report_keys(struct repl *repl)
{
    const struct buffer *keys = &repl->rollback->keys;
    struct store *store = repl->ckpt->store;
    int outcome = 0;
    store_begin_call(store);
    store_set_raw(store, true); /* nothing can be fetched meanwhile */
    for (size_t i = 0; i < BUFFER_COUNT(keys, struct key); i++) {
        const struct key key = BUFFER_ITEMS(keys, struct key)[i];
        struct segment *segment;
        if (key_kind(key) == KEY_NAME && store_use(store, key, &segment) == -E_WAIT)
            outcome = -E_WAIT;
    }
    store_set_raw(store, false);
    if (outcome == 0)
        repl->host.reverting(repl->host.context, keys);
    return outcome;
}

static int begin(struct repl *repl)
{
    struct rollback *rollback = repl->rollback;
    struct wal *wal = repl->ckpt->wal;
    int rc = wal_flush(wal, &(uint64_t){0});
    if (rc == 0)
        rc = outbox_await_sent(repl);
    if (rc == 0)
        rc = report_keys(repl);
    if (rc == 0)
        rc = numbers_drop_from(repl, rollback->index);
    if (rc < 0)
        return rc;

    const struct entry *first = entries_at(&repl->log->entries, rollback->index);
    rollback->count = entries_end(&repl->log->entries) - rollback->index;
    assert(first->seq + rollback->count == wal->totals.seq + 1);
    repl->host.roll_back(repl->host.context, first->seq, first->objects);
    log_roll_back(repl->log, rollback->index);
    repl->rollback->total += rollback->count;
    return 0;
}

static int finish(struct repl *repl)
{
    struct rollback *rollback = repl->rollback;
    int rc = rewind_await(repl->ckpt);
    if (rc == 0)
        rc = report_keys(repl);
    if (rc < 0)
        return rc;
    volume_report(repl->volume,
                  "rolled back %" PRIu64 " commits that no majority was known to hold",
                  rollback->count);
    buffer_free(&rollback->keys);
    rollback->index = rollback->count = 0;
    member_wake(repl);
    return 0;
}

void rollback_step(struct repl *repl)
{
    struct rollback *rollback = repl->rollback;
    if (!rollback_is_active(repl) || !attempt_begin(repl, &rollback->attempt))
        return;
    int rc = rollback->count == 0 ? begin(repl) : 0;
    if (rc == 0)
        rc = finish(repl);
    if (rc == -E_WAIT)
        attempt_park(repl, &rollback->attempt);
    else if (rc < 0)
        member_fail(repl, rc, doing);
}

uint64_t rollback_entry_count(const struct repl *repl)
{
    return repl->rollback->total;
}
