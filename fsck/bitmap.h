/* A set of blocks, laid out as the tree of free space has it, in whole regions. */
#ifndef FSCK_BITMAP_H
#define FSCK_BITMAP_H

#include "dev/space.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

struct bitmap {
    uint8_t *bits;
    uint64_t regions;
    uint64_t count; /* of set bits */
};

static inline int bitmap_init(struct bitmap *bitmap, uint64_t blocks)
{
    const uint64_t regions = div_round_up(blocks, SPACE_REGION_BLOCKS);
    *bitmap = (struct bitmap){calloc((size_t)regions, SPACE_REGION_BYTES), regions, 0};
    return bitmap->bits ? 0 : -ENOMEM;
}

static inline bool bitmap_has(const struct bitmap *bitmap, uint64_t block)
{
    assert(block / SPACE_REGION_BLOCKS < bitmap->regions);
    return bitmap->bits[block / 8] >> (block % 8) & 1;
}

/* False if it was there already. */
static inline bool bitmap_add(struct bitmap *bitmap, uint64_t block)
{
    if (bitmap_has(bitmap, block))
        return false;
    bitmap->bits[block / 8] |= (uint8_t)(1U << (block % 8));
    bitmap->count++;
    return true;
}

static inline const uint8_t *bitmap_region(const struct bitmap *bitmap, uint64_t region)
{
    assert(region < bitmap->regions);
    return bitmap->bits + region * SPACE_REGION_BYTES;
}

#endif
