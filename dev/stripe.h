/* A stripe: up to 64 KiB in any blocks of the device, and one more block that is their XOR.
 *
 * Segment images, spilled redo records and tree nodes are stripes. Whatever points at one holds
 * its checksum, so a lost or misplaced write shows, and any one bad block is rebuilt from the rest.
 *
 * A pointer is encoded as the varint `bytes` and, unless that is 0, checksum:u64 and a varint for
 * each block, the parity last: the zigzag difference from the block before (from 0 for the first).
 */
#ifndef DEV_STRIPE_H
#define DEV_STRIPE_H

#include "base/codec.h"
#include "dev/transfer.h"

enum {
    STRIPE_DATA_BLOCKS_MAX = 16,
    STRIPE_BYTES_MAX = STRIPE_DATA_BLOCKS_MAX * BLOCK_BYTES,
    STRIPE_ENCODED_MAX = 3 + 8 + (STRIPE_DATA_BLOCKS_MAX + 1) * VARINT_BYTES_MAX,
};

struct stripe {
    uint32_t bytes; /* 0: no stripe */
    uint64_t checksum;
    uint64_t blocks[STRIPE_DATA_BLOCKS_MAX + 1];
};

/* The blocks that a stripe of this size takes, with its parity. */
static inline uint32_t stripe_blocks_for(uint64_t bytes)
{
    return bytes > 0 ? (uint32_t)div_round_up(bytes, BLOCK_BYTES) + 1 : 0;
}

static inline uint32_t stripe_blocks(const struct stripe *stripe)
{
    return stripe_blocks_for(stripe->bytes);
}

void stripe_encode(struct encoder *out, const struct stripe *stripe);
/* Fails the decoder if a block lies outside the volume's data area. */
void stripe_decode(struct decoder *in, const struct volume *volume, struct stripe *stripe);

/* A transfer for the stripe's blocks. NULL if memory ran out. */
struct transfer *stripe_transfer(struct volume *volume, const struct stripe *stripe);

/* Given `bytes` of content in the transfer, adds the padding, the parity and the checksum. */
void stripe_seal(struct stripe *stripe, struct transfer *transfer);

/* Checks what a read brought, and mends one bad block, parity included, in the buffer. Sets *mended
 * to that block's index, or to -1. -EBADMSG if the content is lost. */
int stripe_mend(const struct stripe *stripe, struct transfer *transfer, int32_t *mended);

/* stripe_mend, with the outcome reported on the volume. If the content is lost, gives the read's
 * own error where it had one, since trying again may then help. */
int stripe_verify(const struct stripe *stripe, struct transfer *transfer, const char *what);

#endif
