/* The store's running totals as of one commit. The superblock and every log block carry them, so
 * that a restart knows them without restoring anything. */
#ifndef DEV_TOTALS_H
#define DEV_TOTALS_H

#include "base/codec.h"

struct totals {
    uint64_t seq;     /* the commit's number */
    uint64_t next_id; /* no object has this id or a higher one */
    uint64_t objects;
    uint64_t charged; /* blocks ever promised to future checkpoints */
};

static inline void totals_encode(struct encoder *out, const struct totals *totals)
{
    encode_u64(out, totals->seq);
    encode_u64(out, totals->next_id);
    encode_u64(out, totals->objects);
    encode_u64(out, totals->charged);
}

static inline void totals_decode(struct decoder *in, struct totals *totals)
{
    totals->seq = decode_u64(in);
    totals->next_id = decode_u64(in);
    totals->objects = decode_u64(in);
    totals->charged = decode_u64(in);
}

#endif
