/* What replication needs of the engine above it. */
#ifndef REPL_HOST_H
#define REPL_HOST_H

#include "base/buffer.h"
#include "base/record.h"

/* A commit that replication makes. Its records are PUT, PATCH, DELETE and RESERVE. */
struct repl_commit {
    struct decoder records;
    const uint8_t *raft_meta;
    uint32_t raft_meta_length;
    uint64_t next_id;
    uint64_t objects; /* if not 0, the store's count after it */
    bool unseen;      /* it is no change: open snapshots see it too */
};

/* None of these blocks. */
struct repl_host {
    /* May return -E_WAIT. */
    int (*commit)(void *context, const struct repl_commit *commit);
    /* Ends every snapshot, and calls engine_roll_back. */
    void (*roll_back)(void *context, uint64_t seq, uint64_t objects);
    /* Called just before that, and again once it has ended, with an array of the keys that those
     * commits wrote. The segments of the names among them are resident, if they can be read. */
    void (*reverting)(void *context, const struct buffer *keys);
    /* Snapshots from before this commit cannot go on. */
    void (*outdate)(void *context, uint64_t seq);
    void *context;
    /* The root directory's inode. While no member answers a fetch it is served even from a gap,
     * because `lapsefs status` must open the root to report that. */
    struct key root_key;
};

#endif
