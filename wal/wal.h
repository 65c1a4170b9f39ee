/* The redo log: many transactions, one synchronous write.
 *
 * 1. A group holds whole transactions, and at most one group is in flight.
 * 2. A group is written only after the payloads that it points at have been written and flushed.
 * 3. A group starts on a new block, so nothing acknowledged is ever rewritten.
 * 4. After a failed write nothing more becomes durable: the device's state is unknown.
 * 5. The callers that one write answers tend to be back at once, so the next waits for them, but no
 *    longer than a write takes. A lone caller has nobody to wait for.
 * 6. While groups follow each other closely, small ones defer their parity to a later one. A cut
 *    ends the run, and so does its age. If no commit is there to bring the parity, an empty group
 *    does, whose memory and room are kept for it.
 */
#ifndef WAL_WAL_H
#define WAL_WAL_H

#include "base/buffer.h"
#include "base/queue.h"
#include "dev/super.h"
#include "wal/block.h"

TAILQ_HEAD(wal_groups, wal_group);

struct wal {
    struct volume *volume;
    uint64_t blocks;
    uint64_t nonce;
    uint64_t term;
    uint64_t generation;
    uint64_t delay_ns;
    bool may_defer; /* the durable superblock allows it */

    /* Positions: start <= indexed <= durable <= head. */
    uint64_t start;
    uint64_t indexed;
    uint64_t durable;
    uint64_t head; /* beyond the last group, open or not */

    struct totals totals; /* as of the last commit */
    uint64_t durable_seq;
    uint64_t wanted_seq;
    uint64_t awaited_seq;
    uint64_t payload_blocks; /* in flight */

    uint64_t write_began_ns;
    uint32_t expected_waiters; /* all that there were when the last write ended */
    uint64_t gather_until_ns;

    struct wal_groups groups; /* not yet durable, oldest first; only the last can be open */
    struct wal_groups spares;

    uint8_t carried;         /* blocks that the closed groups leave without parity */
    uint64_t carried_ns;     /* when the first of those was closed */
    struct wal_group *empty; /* kept while there are any */
    struct wal_run run;      /* as far as it has been written */

    struct numbers unhealed; /* positions that may hold the remains of an older, torn group */

    uint64_t groups_written;
    uint64_t commits_written;
    uint64_t group_commits_max;
    uint64_t blocks_written;
};

/* The log as the superblock has it. wal_scan then finds the rest. */
void wal_init(struct wal *wal, struct volume *volume, const struct super *super, uint64_t nonce);
void wal_destroy(struct wal *wal);
/* At a restart: the log that was found ends here, with a commit of these totals and this term. */
void wal_resume(struct wal *wal, uint64_t end, const struct totals *totals, uint64_t term);
/* The log that was found ends in this run: writes its parity, if it has any blocks. Blocks. */
int wal_end_run(struct wal *wal, const struct wal_run *run);
/* A checkpoint's superblock has become durable. */
void wal_follow_superblock(struct wal *wal, const struct super *super);

/* Forgets commit `seq` and all later ones, after wal_flush. Their blocks stay where they are, and
 * the next commit is given that number. `objects` is their count before it. */
void wal_rewind(struct wal *wal, uint64_t seq, uint64_t objects);

/* For the blocks that are written from now on. */
static inline void wal_set_term(struct wal *wal, uint64_t term)
{
    wal->term = term;
}

/* The longest that a commit which nobody waits for stays in memory, or a group without parity. */
static inline void wal_set_delay(struct wal *wal, uint64_t delay_ns)
{
    wal->delay_ns = delay_ns;
}

/* Whether every commit has been checkpointed. */
static inline bool wal_is_empty(const struct wal *wal)
{
    return wal->start == wal->head;
}

static inline uint64_t wal_device_block(const struct wal *wal, uint64_t position)
{
    return SUPER_LOG_FIRST_BLOCK + position % wal->blocks;
}

/* The most record blocks that records of this total size can lie in. */
uint64_t wal_blocks_for(uint64_t bytes);

/* How much of the ring must be free for them. */
uint64_t wal_ring_blocks_for(uint64_t bytes);

/* Makes room for one transaction's records. -E_WAIT: the ring must be reclaimed first.
 * -ENOSPC: they would take more than half of it. */
int wal_reserve(struct wal *wal, uint64_t bytes);

/* After wal_reserve, one transaction's records and payloads, then wal_commit. */
struct wal_span {
    uint64_t positions[3]; /* of the blocks that the record lies in */
    uint32_t count;
};
struct wal_span wal_append(struct wal *wal, const struct record *record);
/* Starts a write that must be durable before the transaction is. Takes over the transfer. */
void wal_add_payload(struct wal *wal, struct transfer *transfer);
void wal_commit(struct wal *wal, const struct totals *totals);

/* Asks that every commit so far be made durable without delay. */
void wal_want(struct wal *wal);
/* The same up to `seq`, for a caller who waits for it and may be kept a moment to share the write.
 */
void wal_await(struct wal *wal, uint64_t seq);
/* Ends the open group and the run, so that `head` is where the next ones start, and hurries them.
 */
void wal_cut(struct wal *wal);
/* Returns 0 once every commit from before the first attempt is durable and has its parity. `*goal`
 * is 0 at that attempt, and is kept for the others. */
int wal_flush(struct wal *wal, uint64_t *goal);

/* Starts what is due. Returns when it must be called again at the latest, or UINT64_MAX. */
uint64_t wal_step(struct wal *wal);

/* Asserts all its invariants, between transactions. */
void wal_check(const struct wal *wal);

#endif
