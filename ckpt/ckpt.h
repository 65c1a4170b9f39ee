/* Checkpoints, restore and eviction: everything that moves segments between memory and the device.
 *
 * A checkpoint writes the images of some dirty segments, brings the segment table, the log index
 * and free space up to one cut through the log, and switches to them with a superblock.
 *
 * 1. The superblock is written only once the log is durable up to the cut, and the images and tree
 *    nodes have been flushed. Until then a crash finds the previous checkpoint, whole.
 * 2. Only that superblock frees blocks and log space.
 * 3. Checkpoints never look at transactions: they copy committed items, which no transaction
 * changes.
 * 4. After a restart no checkpoint starts until the unindexed tail has been adopted, and the log's
 *    start does not move until every indexed segment has been.
 */
#ifndef CKPT_CKPT_H
#define CKPT_CKPT_H

#include "ckpt/recovery_mode.h"
#include "dev/space.h"
#include "store/store.h"
#include "wal/wal.h"

/* A segment this heavy is reason enough for a checkpoint. */
#define CKPT_HEAVY_WEIGHT (4 * MIB)

enum checkpoint_phase {
    CHECKPOINT_IDLE,
    CHECKPOINT_IMAGES,
    CHECKPOINT_TREES,
    CHECKPOINT_WRITING,
    CHECKPOINT_FLUSHING,
    CHECKPOINT_SWITCHING,
};

struct checkpoint {
    enum checkpoint_phase phase;
    struct buffer chosen; /* struct key: one in each segment to write */
    size_t written;       /* of those */
    uint64_t images;
    bool starved;      /* the last checkpoint had no room for even one image */
    uint64_t writes;   /* in flight */
    struct super next; /* from the cut on */
};

/* What a restart has yet to learn about the log. */
struct adoption {
    struct buffer touches; /* struct touch: the tail's records */
    size_t touches_done;
    uint64_t end;          /* of the log that was found */
    uint64_t debt;         /* covers the segments that were dirty then, until they are restored */
    uint64_t indexed;      /* where its tail began */
    struct btree_key next; /* how far the walk of the index has come */
    bool index_done;
    bool
        partial; /* the last Raft metadata said that the store is a partial copy of its cluster's */
};

struct background {
    bool active;
    int32_t pass;       /* see background.c */
    uint32_t heats;     /* a bit for each heat that the table holds */
    struct key next;    /* how far the pass has come */
    uint64_t restores;  /* in flight, with their values */
    uint64_t last_tick; /* the store's, to tell whether calls are being served */
    uint64_t busy_ns;
};

struct ckpt {
    struct volume *volume;
    struct wal *wal;
    struct store *store;
    struct space space;
    struct btree table;
    struct btree index;
    struct super super; /* the durable one */

    uint64_t memory_limit;
    uint64_t memory_elsewhere; /* counts against the limit; set by the engine */
    uint64_t segments;
    uint64_t index_nodes; /* as of the last cut; may be too few until the index is adopted */
    uint64_t reserve;     /* blocks that only checkpoints and deletions may use */

    uint64_t wanted_start; /* checkpoints go on until the log starts here */
    bool checkpoint_wanted;
    uint64_t wanted_blocks;  /* the size to grow to */
    struct buffer spills;    /* struct spill: not yet in the index */
    uint64_t spilled_blocks; /* of all the spills that the log still needs */
    struct key heat_hand;
    uint64_t heat_saved_ns; /* when the hand last came round */
    uint64_t heat_saved_tick;
    uint64_t demand_restores;     /* in flight */
    uint64_t restored_at_renewal; /* see evict.c */
    uint64_t loading_blocks;
    uint64_t damage_retry_ns; /* until then, values found damaged are not read again */

    /* In a cluster: no checkpoint ends before its commits are settled, and replication adds a note.
     */
    uint64_t settled_seq;
    void (*write_raft_meta)(void *context, struct super *super);
    void *raft_meta_context;

    uint64_t grace_until_ns; /* until then the first calls after a restart have it to themselves */
    struct checkpoint current;
    struct adoption adoption;
    struct background background;

    uint64_t checkpoints;
    uint64_t restored;
    uint64_t evicted;
    uint64_t checkpointed;
};

/* Also sets up `store`. ckpt_recover comes next. */
int ckpt_init(struct ckpt *ckpt, struct wal *wal, struct store *store, const struct super *super,
              uint64_t memory_limit);
void ckpt_destroy(struct ckpt *ckpt);

/* Reads the log's unindexed tail and leaves the log ready for commits. Blocks. */
int ckpt_recover(struct ckpt *ckpt, enum recovery_mode mode, struct error *error);

/* Does a slice of what is due. Returns when to call it again at the latest, or UINT64_MAX. */
uint64_t ckpt_step(struct ckpt *ckpt);

/* Asks for every commit so far to be checkpointed. That is done when the log's start reaches the
 * position that this returns. */
uint64_t ckpt_want_all(struct ckpt *ckpt);
/* Asks for this many blocks of the log to be made free. */
void ckpt_want_log_room(struct ckpt *ckpt, uint64_t blocks);
/* Returns 0 once the store has this size, durably. */
int ckpt_grow(struct ckpt *ckpt, uint64_t blocks);

/* Whether the background restore has yet to finish. */
static inline bool ckpt_is_restoring(const struct ckpt *ckpt)
{
    return ckpt->background.active || ckpt->background.restores > 0;
}

/* Whether a checkpoint waits for the cluster to settle its commits. */
static inline bool ckpt_awaits_settling(const struct ckpt *ckpt)
{
    return ckpt->current.phase == CHECKPOINT_FLUSHING &&
           ckpt->settled_seq < ckpt->current.next.totals.seq;
}

/* The segment that holds `key`, and the last commit that changed it, without restoring it unless it
 * is dirty. May return -E_WAIT. */
int ckpt_version_of(struct ckpt *ckpt, struct key key, struct key_range *range, uint64_t *seq);

/* Restores the segment that holds `key`, with its values, and counts that as a use. */
void ckpt_warm(struct ckpt *ckpt, struct key key);

/* The items in this range have been replaced by good ones: checkpoints it as undamaged. */
void ckpt_trust(struct ckpt *ckpt, struct key_range range);

/* False while commits must wait for a checkpoint, so that the tail and memory stay bounded. */
bool ckpt_admits(const struct ckpt *ckpt);
/* Free blocks that no future image needs. The reserve is among them. */
uint64_t ckpt_spare_blocks(const struct ckpt *ckpt);
/* How many of those the next checkpoint may need for the log index, beyond its share of the
 * reserve, once a commit has changed this many segments. Scattered updates make a checkpoint
 * rewrite all of it.
 */
uint64_t ckpt_index_debt(const struct ckpt *ckpt, uint64_t segments);
/* Blocks of data that a large file could have: in all, and now, once every checkpoint is done. */
uint64_t ckpt_capacity_blocks(const struct ckpt *ckpt);
uint64_t ckpt_available_blocks(const struct ckpt *ckpt);
/* Blocks for files with their share of the store's own structures: in all, and now taken. */
uint64_t ckpt_usable_blocks(const struct ckpt *ckpt);
uint64_t ckpt_used_blocks(const struct ckpt *ckpt);
uint64_t ckpt_memory(const struct ckpt *ckpt);

/* Tells of a stripe of spilled records that the log points at from `position`, its last mention.
 * Its blocks are freed when the log's start has passed that. */
int ckpt_reserve_spills(struct ckpt *ckpt, size_t count);
void ckpt_note_spill(struct ckpt *ckpt, uint64_t position, const struct stripe *stripe);

#endif
