/* Old versions, for open snapshots. The store keeps only the latest item of a key; a commit hands
 * the one that it replaces to the history, if some snapshot can see it.
 *
 * 1. A key that has changed since the oldest snapshot has an entry, so the history also answers
 *    validation's question: has anything in this range changed since then?
 * 2. A key keeps at most one version for each snapshot, however often it changes.
 * 3. Versions are whole values in memory, so eviction and checkpoints never think of snapshots.
 */
#ifndef STORE_HISTORY_H
#define STORE_HISTORY_H

#include "base/queue.h"
#include "store/item.h"

struct snapshot {
    TAILQ_ENTRY(snapshot) link;
    uint64_t seq;
    bool open;
};

TAILQ_HEAD(snapshot_list, snapshot);

struct history {
    struct keymap pasts;
    TAILQ_HEAD(past_list, past) by_change; /* least recently changed first */
    struct snapshot_list snapshots;        /* oldest first */
    uint64_t memory;
    uint64_t *memory_total; /* may be NULL: a sum that follows `memory` */
};

/* What is remembered of a change. */
enum history_trait {
    HISTORY_CONFLICTS = 1 << 0, /* it does not commute with other transactions */
    HISTORY_PLAIN = 1 << 1,     /* it was made by a call that ignores locks */
};

void history_init(struct history *history, uint64_t *memory_total);

/* `seq` is the latest commit. Opening a snapshot that is open moves it there. */
void history_open(struct history *history, struct snapshot *snapshot, uint64_t seq);
/* The same at the commit of another that is open. */
void history_open_beside(struct history *history, struct snapshot *snapshot,
                         struct snapshot *other);
void history_close(struct history *history, struct snapshot *snapshot);

/* True if the key has changed since `seq`; *item is then what it was, or NULL. */
bool history_find(const struct history *history, struct key key, uint64_t seq,
                  const struct item **item);
/* Lets `revise` change the bytes of each of the key's versions. */
void history_revise(struct history *history, struct key key,
                    void (*revise)(void *context, struct item *version), void *context);
/* The first key in the range that has an entry. */
bool history_first_in(const struct history *history, struct key_range range, struct key *key);
/* True if a key in the range has had a conflicting change since `seq`; *key is then that key. */
bool history_conflict(const struct history *history, struct key_range range, uint64_t seq,
                      struct key *key);

/* Visits each key that has changed since `seq`, with the traits of all those changes, until `visit`
 * returns other than 0. */
int history_each_since(const struct history *history, uint64_t seq,
                       int (*visit)(void *context, struct key key, uint32_t traits), void *context);

/* Whether a snapshot other than `own` is open, and whether one sees the key's latest item. */
bool history_is_kept(const struct history *history, const struct snapshot *own);
bool history_wants(const struct history *history, struct key key, const struct snapshot *own);

/* The memory that recording one change needs, taken beforehand. */
struct history_room {
    struct past *past;
    struct version *version;
};

int history_reserve(struct history_room *room);
void history_unreserve(struct history_room *room);

/* Commit `seq` replaced `old`, which the history now owns. */
void history_record(struct history *history, struct key key, struct item *old, uint64_t seq,
                    uint32_t traits, struct history_room *room);

/* Asserts all its invariants. `seq` is the latest commit. */
void history_check(const struct history *history, uint64_t seq);

#endif
