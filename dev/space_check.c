#include "dev/space_check.h"

#include "dev/btree_check.h"

#include <assert.h>

/* What the loaded regions add up to. */
struct sums {
    uint64_t regions;
    uint64_t touched;
    uint64_t ready;
    uint64_t runs;
    uint64_t pending;
};

#define EACH_BYTE UINT64_C(0x0101010101010101)

static uint64_t word_at(const uint8_t *bits, uint32_t offset)
{
    uint64_t word;
    memcpy(&word, bits + offset, sizeof(word));
    return word;
}

static uint32_t count_bits(uint64_t word)
{
    return word == 0 ? 0 : (uint32_t)__builtin_popcountll(word);
}

static uint32_t count_zero_bytes(uint64_t word)
{
    word |= word >> 4;
    word |= word >> 2;
    word |= word >> 1;
    return count_bits(~word & EACH_BYTE);
}

/* The blocks of a region that lie before the data area or beyond the device. */
static uint64_t blocks_outside(const struct volume *volume, uint64_t number)
{
    const uint64_t first = number * SPACE_REGION_BLOCKS;
    const uint64_t end = min_u64(first + SPACE_REGION_BLOCKS, volume->blocks);
    return SPACE_REGION_BLOCKS - excess_u64(end, max_u64(first, volume->first_block));
}

static void check_region(const struct space *space, uint64_t number, struct sums *sums)
{
    const struct space_region *region = space->regions[number];
    uint32_t ready = 0;
    uint32_t runs = 0;
    uint64_t withheld = 0; /* busy and not used */
    for (uint32_t offset = 0; offset < SPACE_REGION_BYTES; offset += sizeof(uint64_t)) {
        const uint64_t used = word_at(region->used, offset);
        const uint64_t busy = word_at(region->busy, offset);
        assert((used & ~busy) == 0);
        ready += count_bits(~busy);
        runs += count_zero_bytes(busy);
        withheld += count_bits(busy & ~used);
    }
    const uint64_t outside = blocks_outside(space->volume, number);
    assert(region->ready == ready && region->runs == runs);
    assert(withheld == outside || (withheld > outside && region->touched));
    assert(region->touched || !region->unsaved);
    assert(ready == 0 || number >= space->first_free);
    assert(runs == 0 || number >= space->first_run);
    sums->regions++;
    sums->touched += region->touched;
    sums->ready += ready;
    sums->runs += runs;
    sums->pending += withheld - outside;
}

static void check_touched(const struct space *space, uint64_t expected)
{
    assert(space->touched.count == expected);
    assert(space->touched.capacity >= space->region_count); /* so that taking cannot fail */
    for (size_t i = 0; i < space->touched.count; i++) {
        const uint64_t number = space->touched.items[i];
        assert(number < space->region_count);
        assert(space->regions[number] && space->regions[number]->touched);
    }
}

/* A freed block is in use until space_save takes it out, unless its claim is yet to be marked. */
static void check_freed(const struct space *space)
{
    for (size_t i = 0; i < space->freed.blocks.count; i++) {
        const uint64_t block = space->freed.blocks.items[i];
        assert(volume_holds(space->volume, block));
        const struct space_region *region = space->regions[block / SPACE_REGION_BLOCKS];
        assert(!region || space->claims.count > 0 || space_bit(region->used, block));
    }
}

void space_check(const struct space *space)
{
    assert(space->region_count == div_round_up(space->volume->blocks, SPACE_REGION_BLOCKS));
    assert(space->scan_at < space->region_count && space->scan_left <= space->region_count);
    struct sums sums = {0};
    for (uint64_t number = 0; number < space->region_count; number++) {
        if (space->regions[number])
            check_region(space, number, &sums);
    }
    assert(sums.ready == space->ready && sums.runs == space->runs);
    assert(sums.pending == space->pending);
    /* A claim is taken from `free` at once, and from `ready` when it is marked. */
    const uint64_t unmarked = space->free + space->claims.count;
    assert(sums.regions < space->region_count ? unmarked >= sums.ready : unmarked == sums.ready);
    check_touched(space, sums.touched);
    check_freed(space);
    btree_check(&space->tree);
}
