/* Redo records: the one language of the log and of segment images.
 *
 *   PUT      1  key  length  bytes              the value is these bytes
 *   PATCH    2  key  size  offset  length  bytes   resizes the value, then overwrites a part
 *   DELETE   3  key
 *   EXTENT   4  key  block  checksum:u64        the value is that block of the device
 *   RESERVE  5  key  block                      a block of zeros, with its space set aside
 *   SPILL    6  key  last  length  bytes        records for key..last lie in that stripe
 *   COMMIT   7                                  ends a transaction
 *   CLAIM    8  block  size                     spilled records point at this run of blocks
 *   RAFT     9  length  bytes                   Raft metadata: this commit's index and term
 *
 * The type is a byte, a key is two varints, and other numbers are varints unless marked.
 */
#ifndef BASE_RECORD_H
#define BASE_RECORD_H

#include "base/buffer.h"
#include "base/codec.h"

enum record_type {
    RECORD_PUT = 1,
    RECORD_PATCH,
    RECORD_DELETE,
    RECORD_EXTENT,
    RECORD_RESERVE,
    RECORD_SPILL,
    RECORD_COMMIT,
    RECORD_CLAIM,
    RECORD_RAFT,
};

/* The most that a record takes beside its `bytes`. */
enum {
    RECORD_HEAD_BYTES_MAX = 1 + 2 * KEY_BYTES_MAX + 2
};

enum {
    RECORD_CLAIM_BLOCKS_MAX = 4096
};

/* Set in the first byte of Raft metadata while the store is a partial copy of its cluster's. */
enum {
    RECORD_RAFT_PARTIAL = 1
};

struct record {
    enum record_type type;
    struct key key;
    struct key last;
    uint32_t size;
    uint32_t offset;
    uint32_t length;
    const uint8_t *bytes;
    uint64_t block;
    uint64_t checksum;
};

/* Inline, because most callers know the type. */
static inline uint32_t record_bytes(const struct record *record)
{
    const uint32_t head = 1 + key_bytes(record->key);
    const uint32_t body = varint_bytes(record->length) + record->length;
    switch (record->type) {
    case RECORD_PUT:
        return head + body;
    case RECORD_PATCH:
        return head + varint_bytes(record->size) + varint_bytes(record->offset) + body;
    case RECORD_DELETE:
        return head;
    case RECORD_EXTENT:
        return head + varint_bytes(record->block) + 8;
    case RECORD_RESERVE:
        return head + varint_bytes(record->block);
    case RECORD_SPILL:
        return head + key_bytes(record->last) + body;
    case RECORD_CLAIM:
        return 1 + varint_bytes(record->block) + varint_bytes(record->size);
    case RECORD_RAFT:
        return 1 + body;
    case RECORD_COMMIT:
        break;
    }
    return 1;
}

void record_encode(struct encoder *to, const struct record *record);
int record_append(struct buffer *buffer, const struct record *record);
/* False at the end of the input, or at a malformed record, which also sets in->failed. */
bool record_decode(struct decoder *in, struct record *record);

static inline bool record_has_key(const struct record *record)
{
    return record->type < RECORD_COMMIT;
}

/* The keys that a record with a key is about. */
struct key_range record_range(const struct record *record);

/* Cuts a PUT or PATCH in two: returns the first `length` bytes of it, and leaves a PATCH with the
 * rest. Applying both has the effect of the whole. */
struct record record_split(struct record *record, uint32_t length);

#endif
