/* The store's running totals as of one commit. The superblock and every log block carry them, so
 * that a restart knows them without restoring anything. */
#ifndef DEV_TALLY_H
#define DEV_TALLY_H

#include "base/codec.h"

struct tally {
    uint64_t seq;     /* the commit's number */
    uint64_t next_id; /* no object has this id or a higher one */
    uint64_t objects;
    uint64_t charged; /* blocks ever promised to future checkpoints */
};

static inline void tally_encode(struct encoder *out, const struct tally *tally)
{
    encode_u64(out, tally->seq);
    encode_u64(out, tally->next_id);
    encode_u64(out, tally->objects);
    encode_u64(out, tally->charged);
}

static inline void tally_decode(struct decoder *in, struct tally *tally)
{
    tally->seq = decode_u64(in);
    tally->next_id = decode_u64(in);
    tally->objects = decode_u64(in);
    tally->charged = decode_u64(in);
}

#endif
