/* A block of the log: a header, then whole redo records. docs/format.md has its bytes.
 *
 * A position counts blocks since the store was made; the ring holds position p in its block
 * p % size. A group is the blocks of one write. Record blocks come in runs of up to 16, each
 * followed by its XOR. So one damaged block is never a lost commit, even in the newest group,
 * where nothing else could tell damage from a torn write.
 *
 * A small group may defer its parity: its run then goes on in the next group. Each header says
 * where its own group's parity lies, so a reader need not know the store's format.
 */
#ifndef WAL_BLOCK_H
#define WAL_BLOCK_H

#include "base/record.h"
#include "dev/rollbacks.h"
#include "dev/totals.h"

enum {
    WAL_HEADER_BYTES = 96,
    WAL_BODY_BYTES = BLOCK_BYTES - WAL_HEADER_BYTES,
    WAL_RUN_BLOCKS = 16,
};

struct wal_header {
    uint64_t position;
    uint64_t group; /* where its group starts; all before that was durable by then */
    uint64_t nonce; /* of the mount: tells a group from the remains of a torn one */
    uint64_t term;
    uint64_t generation;  /* of a superblock that was durable by then */
    uint64_t first_seq;   /* the commit that its first record belongs to */
    struct totals totals; /* as of the group's last commit */
    uint32_t group_blocks;
    uint16_t used;   /* bytes of records */
    uint8_t carried; /* blocks of earlier groups that its group's first run begins with */
    bool defers;     /* its group has no parity, and leaves the run to the next */
};

/* Writes the header, the padding and the checksum around the records in place. */
void wal_block_seal(uint8_t *block, const struct wal_header *header, uint64_t seed);
/* False unless the block is this store's, intact and written for this position. */
bool wal_block_open(const uint8_t *block, uint64_t position, uint64_t seed,
                    struct wal_header *header);

/* The size of this many record blocks with their parity. */
uint64_t wal_group_blocks(uint64_t record_blocks);
/* How many blocks of its run lie before `position`, which is in the group of this header. */
uint64_t wal_place_in_run(const struct wal_header *header, uint64_t position);
/* Whether the group of this header has a parity block at `position`. */
bool wal_is_parity(const struct wal_header *header, uint64_t position);

/* A run that has no parity yet. */
struct wal_run {
    uint32_t blocks;
    uint8_t parity[BLOCK_BYTES]; /* of those; undefined while there are none */
};

void wal_run_add(struct wal_run *run, const uint8_t *block);
/* Rebuilds the record block for `position`, which comes next in `run`, from the `count` blocks
 * that follow it. Its parity may be any of them. */
bool wal_run_rebuild(const struct wal_run *run, const uint8_t *following, uint64_t count,
                     uint64_t position, uint64_t seed, uint8_t *block);

/* Rebuilds the record block for `position` from its neighbours. `window` holds the `count` blocks
 * from position `first`, and should reach WAL_RUN_BLOCKS each way. */
bool wal_block_rebuild(const uint8_t *window, uint64_t first, uint64_t count, uint64_t position,
                       uint64_t seed, uint8_t *block);

/* The totals after the group of this block, without its rolled-back commits. */
struct totals wal_totals_after(const struct wal_header *header, const struct rollbacks *rollbacks);

/* Reads the records of a block that is open. */
struct wal_cursor {
    struct decoder in;
    uint64_t seq;     /* the commit of the record just read */
    uint64_t end_seq; /* it stops at this commit */
};

struct wal_cursor wal_cursor_make(const uint8_t *block, const struct wal_header *header,
                                  const struct rollbacks *rollbacks);
/* The next record other than a COMMIT. False at the end, or with in.failed if it is malformed. */
bool wal_cursor_next(struct wal_cursor *cursor, struct record *record);

#endif
