/* The state of ckpt/. Any code may read it; only ckpt/ writes it. */
#ifndef CKPT_STATE_H
#define CKPT_STATE_H

#include "base/settings.h"
#include "dev/space.h"
#include "store/store.h"
#include "wal/reader.h"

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

/* A segment as it was before a checkpoint gave it an image with commits that are not final. */
struct superseded {
    struct key_range range;
    bool damaged;
    struct stripe image;
    uint64_t image_seq;
    uint64_t generation;
    struct numbers chain;
};

struct checkpoint {
    enum checkpoint_phase phase;
    struct buffer chosen; /* struct key: one in each segment to write */
    size_t written;       /* of those */
    uint64_t images;
    bool starved;             /* the last checkpoint had no room for even one image */
    uint64_t writes;          /* in flight */
    uint64_t writing_blocks;  /* in those */
    struct buffer superseded; /* struct superseded, oldest first */
    struct super next;        /* from the cut on */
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
    bool partial; /* the log says that ranges of the store are yet to be fetched */
};

enum rewind_phase {
    REWIND_IDLE,
    REWIND_DRAINING,
    REWIND_SWITCHING,
    REWIND_READING,
    REWIND_FAILED,
};

/* See rewind.h. */
struct rewind {
    enum rewind_phase phase;
    struct rollback_span span;
    uint64_t position;         /* how much of the log's tail has been read again */
    struct wal_header latest;  /* of the last record block among that */
    struct wal_reader *reader; /* NULL unless a read is in flight */
};

struct background {
    bool active;
    int32_t pass;       /* the heat that it is restoring; above them all, the census */
    uint32_t heats;     /* a bit for each heat that the table holds */
    struct key next;    /* how far the pass has come */
    uint64_t restores;  /* in flight, with their values */
    uint64_t last_tick; /* the store's, to tell whether calls are being served */
    uint64_t busy_ns;
    uint64_t last_seq;      /* the log's, to tell whether commits are being made */
    uint64_t committing_ns; /* until then it takes them to go on */
    uint64_t began_ns;      /* the restores that it has yet to rest after; 0: none */
    uint64_t ended_ns;      /* the turn in which those ended; 0: they have not */
    uint64_t rested_ns;
};

enum upgrade_phase {
    UPGRADE_IDLE,
    UPGRADE_WANTED,
    UPGRADE_WRITING,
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
    uint64_t memory_elsewhere;
    uint64_t segments;
    uint64_t index_nodes; /* as of the last cut; may be too few until the index is adopted */
    uint64_t reserve;     /* blocks that only checkpoints and deletions may use */

    uint64_t wanted_start; /* checkpoints go on until the log starts here */
    bool checkpoint_wanted;
    uint64_t wanted_blocks;  /* the size to grow to */
    struct buffer spills;    /* struct spill: not yet in the index */
    uint64_t spilled_blocks; /* of all the spills that the log still needs */
    struct key heat_hand;    /* where the sweep that cools segments goes on: see plan.c */
    uint64_t heat_saved_ns;  /* when the hand last came round */
    uint64_t heat_saved_tick;
    uint64_t demand_restores;     /* in flight */
    uint64_t restored_at_renewal; /* see evict.c */
    uint64_t loading_blocks;
    uint64_t damage_retry_ns; /* until then, values found damaged are not read again */

    /* Later commits may yet be rolled back, so a checkpoint that holds one does not end. */
    uint64_t final_seq;
    uint64_t replay_end_seq; /* restores leave out this commit and later ones; see past.h */
    void (*annotate)(void *context, struct super *super); /* may be NULL */
    void *annotate_context;

    uint64_t grace_until_ns; /* until then the first calls after a restart have it to themselves */
    struct checkpoint current;
    struct rewind rewind;
    enum upgrade_phase upgrade;
    struct scrub *scrub;      /* NULL until one begins */
    uint64_t scrub_transfers; /* no superblock is written while any is in flight */
    struct adoption adoption;
    struct background background;

    uint64_t checkpoints;
    uint64_t restored;
    uint64_t evicted;
    uint64_t checkpointed;
};

/* Whether a checkpoint waits for its commits to become final. */
static inline bool ckpt_awaits_finality(const struct ckpt *ckpt)
{
    return ckpt->current.phase == CHECKPOINT_FLUSHING &&
           ckpt->final_seq < ckpt->current.next.totals.seq;
}

#endif
