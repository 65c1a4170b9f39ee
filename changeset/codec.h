/* A change set as bytes: a stream of items, each of which stands alone.
 *
 *   a record  1, 2, 3, 5                         PUT, PATCH, DELETE or RESERVE of base/record.h,
 *                                                applied to whatever the key holds by then
 *   SNAPSHOT  64  seq                            the state that the reads saw
 *   READ      65  first:key  last:key
 *   WRITE     66  merge:u8  conflicts:u8  has_base:u8  [PUT of the base]  PUT, DELETE or RESERVE
 *
 * A replicated commit is a stream of bare records, since its primary has validated and merged it.
 * A RESERVE's block is ignored. No item is over CHANGE_BYTES_MAX, and decoding allocates nothing.
 */
#ifndef CHANGESET_CODEC_H
#define CHANGESET_CODEC_H

#include "changeset/changeset.h"

enum change_type {
    CHANGE_RECORD,
    CHANGE_SNAPSHOT = 64,
    CHANGE_READ,
    CHANGE_WRITE,
};

enum {
    CHANGE_BYTES_MAX = 4 + 2 * (RECORD_HEAD_BYTES_MAX + BLOCK_BYTES)
};

/* One item. Its records point into the input. */
struct change {
    enum change_type type;
    struct record record;     /* RECORD, WRITE */
    uint64_t seq;             /* SNAPSHOT */
    struct key_range range;   /* READ */
    struct write_rules rules; /* WRITE */
    bool has_base;
    struct record base;
};

/* Appends to `out`. -E2BIG, and nothing is appended, if that would take it over `limit` bytes. */
int change_encode(struct buffer *out, size_t limit, const struct change *change);
/* False at the end of the input, or at a malformed item, which also sets in->failed. */
bool change_decode(struct decoder *in, struct change *change);

/* Appends the snapshot, the reads and the writes. After an error, a part of them is there. */
int changeset_encode(const struct changeset *set, uint64_t snapshot_seq, struct buffer *out,
                     size_t limit);
/* Adds a READ or a WRITE to the present step. */
int changeset_add(struct changeset *set, const struct change *change);

#endif
