/* A block of the log: a header, then whole redo records. docs/format.md has its bytes.
 *
 * A position counts blocks since the store was made; the ring holds position p in its block
 * p % size. A group is the blocks of one write: each run of 16 record blocks, and the last shorter
 * run, is followed by the XOR of that run. So one damaged block is never a lost commit, even in
 * the newest group, where nothing else could tell damage from a torn write.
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
    uint16_t used; /* bytes of records */
};

/* Writes the header, the padding and the checksum around the records in place. */
void wal_block_seal(uint8_t *block, const struct wal_header *header, uint64_t seed);
/* False unless the block is this store's, intact and written for this position. */
bool wal_block_open(const uint8_t *block, uint64_t position, uint64_t seed,
                    struct wal_header *header);

/* The group's size with its parity, given its record blocks. */
uint64_t wal_group_blocks(uint64_t record_blocks);
bool wal_is_parity(uint64_t index, uint64_t group_blocks);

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
