/* One region's bitmaps in memory. */
#ifndef DEV_SPACE_REGION_H
#define DEV_SPACE_REGION_H

#include <stdbool.h>
#include <stdint.h>

enum {
    SPACE_REGION_BLOCKS = 4096,
    SPACE_REGION_BYTES = SPACE_REGION_BLOCKS / 8
};

struct space_region {
    uint8_t used[SPACE_REGION_BYTES]; /* what the tree is to say */
    uint8_t busy[SPACE_REGION_BYTES]; /* that, and what awaits release or lies outside the data */
    uint32_t ready;                   /* the clear bits of `busy` */
    uint32_t runs;                    /* its clear bytes */
    bool touched;
    bool unsaved;
};

static inline bool space_bit(const uint8_t *bits, uint64_t block)
{
    return bits[block % SPACE_REGION_BLOCKS / 8] >> (block % 8) & 1;
}

#endif
