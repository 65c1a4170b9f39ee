/* A member's Raft log, and how far the store has come through it.
 *
 * 1. first - 1 <= committed <= applied < end, as indexes of entries.
 * 2. Each applied entry is one commit of the store, and their seqs rise by one.
 * 3. A committed entry is never dropped from the end.
 */
#ifndef REPL_LOG_LOG_H
#define REPL_LOG_LOG_H

#include "repl/log/entries.h"

/* Any part of repl/ may read it. Only log.c writes it, once replay.c has filled it in. */
struct raft_log {
    struct entries entries;
    struct applied_state applied; /* as of the store's last commit */
    struct log_point committed;   /* the last entry that is both applied and majority committed */
    uint64_t commit_index;        /* the highest known to be committed; may be beyond `applied` */
    uint64_t lost_index;          /* of the last entry that could not be read back, or 0 */
    uint64_t unapplied_bytes;
    uint64_t uncommitted_bytes; /* of the applied entries */
    uint64_t epoch;             /* rises whenever the log is changed other than by appending */
    uint64_t changed_ns;        /* when the store last had a commit */
};

/* An empty one, for replay_log to fill in. */
struct raft_log *log_new(void);
void log_delete(struct raft_log *log);

/* Whether every entry is applied and committed. */
static inline bool log_is_idle(const struct raft_log *log)
{
    return log->committed.index + 1 == entries_end(&log->entries);
}

/* The first entry that is applied and not committed, or NULL. */
const struct entry *log_first_uncommitted(const struct raft_log *log);

/* Takes over the entry's data, even if it fails. */
int log_append(struct raft_log *log, struct entry *entry);
void log_learn_commit(struct raft_log *log, uint64_t index);
/* The next entry has become the store's commit `seq`. */
void log_advance_applied(struct raft_log *log, uint64_t seq, uint64_t now_ns);
/* Moves `committed` past one more entry and returns it, or NULL if none is due. */
const struct entry *log_advance_committed(struct raft_log *log);

/* Drops the entries before `index`, which are committed. */
void log_compact(struct raft_log *log, uint64_t index);
/* Drops the entries that are not applied, and vouches for none from `index` on. */
void log_drop_unapplied(struct raft_log *log, uint64_t index);
/* The store has rolled back the entries from `index` on. */
void log_roll_back(struct raft_log *log, uint64_t index);
/* The store has reached this committed state by a commit that is no entry. */
void log_install(struct raft_log *log, const struct applied_state *applied, uint64_t now_ns);

/* Asserts all its invariants. `seq` is the store's last commit. */
void log_check(const struct raft_log *log, uint64_t seq);

#endif
