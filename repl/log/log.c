#include "repl/log/log.h"

#include <stdlib.h>

struct raft_log *log_new(void)
{
    return calloc(1, sizeof(struct raft_log));
}

void log_delete(struct raft_log *log)
{
    if (log)
        entries_reset(&log->entries, 0);
    free(log);
}

static void advance(struct log_point *point, const struct entry *entry)
{
    assert(entry);
    log_point_advance(point, entry->kind, entry->term, entry->data.bytes, entry->data.size);
}

const struct entry *log_first_uncommitted(const struct raft_log *log)
{
    return log->committed.index < log->applied.last.index
               ? entries_at(&log->entries, log->committed.index + 1)
               : NULL;
}

int log_append(struct raft_log *log, struct entry *entry)
{
    assert(entry->kind != ENTRY_NONE && entry->seq == 0);
    const size_t size = entry->data.size;
    const int rc = entries_append(&log->entries, entry);
    if (rc == 0)
        log->unapplied_bytes += size;
    return rc;
}

void log_learn_commit(struct raft_log *log, uint64_t index)
{
    log->commit_index = max_u64(log->commit_index, index);
}

void log_advance_applied(struct raft_log *log, uint64_t seq, uint64_t now_ns)
{
    struct entry *entry = entries_at(&log->entries, log->applied.last.index + 1);
    advance(&log->applied.last, entry);
    assert(entry->seq == 0 && log->unapplied_bytes >= entry->data.size);
    entry->seq = seq;
    log->unapplied_bytes -= entry->data.size;
    log->uncommitted_bytes += entry->data.size;
    log->changed_ns = now_ns;
}

const struct entry *log_advance_committed(struct raft_log *log)
{
    const struct entry *entry =
        log->committed.index < log->commit_index ? log_first_uncommitted(log) : NULL;
    if (!entry)
        return NULL;
    assert(log->uncommitted_bytes >= entry->data.size);
    advance(&log->committed, entry);
    log->uncommitted_bytes -= entry->data.size;
    return entry;
}

void log_compact(struct raft_log *log, uint64_t index)
{
    assert(index <= log->committed.index + 1);
    entries_drop_before(&log->entries, index);
}

void log_drop_unapplied(struct raft_log *log, uint64_t index)
{
    assert(index > log->committed.index);
    entries_drop_from(&log->entries, log->applied.last.index + 1);
    log->unapplied_bytes = 0;
    log->commit_index = min_u64(log->commit_index, min_u64(index - 1, log->applied.last.index));
    log->epoch++;
}

void log_roll_back(struct raft_log *log, uint64_t index)
{
    assert(index > log->commit_index && index <= log->applied.last.index);
    assert(log->applied.last.index + 1 == entries_end(&log->entries));
    entries_drop_from(&log->entries, index);
    log->applied.last = log->committed;
    log->uncommitted_bytes = log->lost_index = 0;
    for (uint64_t at = log->entries.first; at < index; at++) {
        const struct entry *entry = entries_at(&log->entries, at);
        if (entry->lost)
            log->lost_index = at;
        if (at <= log->committed.index)
            continue;
        advance(&log->applied.last, entry);
        log->uncommitted_bytes += entry->data.size;
    }
    log->epoch++;
}

void log_install(struct raft_log *log, const struct applied_state *applied, uint64_t now_ns)
{
    assert(log_is_idle(log));
    log->applied = *applied;
    log->committed = applied->last;
    log->commit_index = applied->last.index;
    log->changed_ns = now_ns;
    log->epoch++;
    entries_reset(&log->entries, applied->last.index + 1);
}

static void check_entries(const struct raft_log *log, uint64_t seq)
{
    const uint64_t applied = log->applied.last.index;
    uint64_t unapplied_bytes = 0;
    uint64_t uncommitted_bytes = 0;
    uint64_t term = log->committed.term;
    for (uint64_t index = log->committed.index + 1; index < entries_end(&log->entries); index++) {
        const struct entry *entry = entries_at(&log->entries, index);
        assert(entry->kind != ENTRY_NONE && entry->term >= term);
        assert(entry->seq == (index <= applied ? seq - (applied - index) : 0));
        assert(index != applied || entry->term == log->applied.last.term);
        *(index <= applied ? &uncommitted_bytes : &unapplied_bytes) += entry->data.size;
        term = entry->term;
    }
    assert(unapplied_bytes == log->unapplied_bytes && uncommitted_bytes == log->uncommitted_bytes);
}

void log_check(const struct raft_log *log, uint64_t seq)
{
    const struct applied_state *applied = &log->applied;
    assert(log->entries.first <= log->committed.index + 1);
    assert(log->committed.index <= min_u64(applied->last.index, log->commit_index));
    assert(applied->last.index < entries_end(&log->entries));
    assert(log->committed.config.index <= applied->last.config.index);
    assert(applied->gap_count == 0 || log_is_idle(log));
    for (uint32_t i = 1; i < applied->gap_count; i++)
        assert(key_less(applied->gaps[i - 1].range.last, applied->gaps[i].range.first));
    check_entries(log, seq);
}
