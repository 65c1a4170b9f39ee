#include "dev/space.h"

#include <errno.h>
#include <stdlib.h>

enum {
    RUN_BLOCKS = 8, /* a byte of the bitmap */
};
enum {
    APART_BLOCKS = 64
};

static void flip_bit(uint8_t *bits, uint64_t block)
{
    bits[block % SPACE_REGION_BLOCKS / 8] ^= (uint8_t)(1U << (block % 8));
}

static bool is_in_run(const struct space_region *region, uint64_t block)
{
    return region->busy[block % SPACE_REGION_BLOCKS / 8] == 0;
}

static struct btree_key key_of(uint64_t number)
{
    return (struct btree_key){{0, number}, 0};
}

int space_prepare_growth(struct space *space, uint64_t blocks)
{
    const size_t count = (size_t)div_round_up(blocks, SPACE_REGION_BLOCKS);
    struct space_region **regions = calloc(count, sizeof(struct space_region *));
    if (!regions || numbers_reserve(&space->touched, count) < 0) {
        free(regions);
        return -ENOMEM;
    }
    for (uint64_t i = 0; i < space->region_count; i++)
        regions[i] = space->regions[i];
    free(space->regions);
    space->regions = regions;
    return 0;
}

int space_init(struct space *space, struct volume *volume, const struct super *super)
{
    *space = (struct space){.volume = volume, .free = super->free_blocks};
    btree_init(&space->tree, volume, &space->freed, &super->space);
    const int rc = space_prepare_growth(space, volume->blocks);
    if (rc < 0)
        return rc;
    space->region_count = div_round_up(volume->blocks, SPACE_REGION_BLOCKS);
    space->scan_at = super->free_hint % space->region_count;
    space->scan_left = space->region_count;
    space->first_free = space->first_run = space->region_count;
    return 0;
}

void space_destroy(struct space *space)
{
    for (uint64_t i = 0; i < space->region_count; i++)
        free(space->regions[i]);
    free(space->regions);
    btree_destroy(&space->tree);
    free_list_destroy(&space->freed);
    numbers_free(&space->claims);
    numbers_free(&space->touched);
}

static void lower_search_hints(struct space *space, uint64_t number)
{
    space->first_free = min_u64(space->first_free, number);
    space->first_run = min_u64(space->first_run, number);
}

/* Makes every block of a region that is not in use takeable. */
static void refresh(struct space *space, uint64_t number)
{
    struct space_region *region = space->regions[number];
    const uint64_t first = number * SPACE_REGION_BLOCKS;
    const uint64_t last = first + SPACE_REGION_BLOCKS - 1;
    memcpy(region->busy, region->used, SPACE_REGION_BYTES);
    if (!volume_holds(space->volume, first) || !volume_holds(space->volume, last)) {
        for (uint64_t block = first; block <= last; block++) {
            if (!volume_holds(space->volume, block) && !space_bit(region->busy, block))
                flip_bit(region->busy, block);
        }
    }
    space->ready -= region->ready;
    space->runs -= region->runs;
    region->ready = SPACE_REGION_BLOCKS;
    region->runs = 0;
    for (uint32_t i = 0; i < SPACE_REGION_BYTES; i++) {
        region->ready -= (uint32_t)__builtin_popcount(region->busy[i]);
        region->runs += region->busy[i] == 0;
    }
    space->ready += region->ready;
    space->runs += region->runs;
    lower_search_hints(space, number);
}

static int load(struct space *space, uint64_t number)
{
    if (space->regions[number])
        return 0;
    struct btree_entry entry;
    const int rc = btree_first_in(&space->tree, key_range_of(key_of(number).key), &entry);
    if (rc < 0 && rc != -ENOENT)
        return rc;
    if (rc == 0 && entry.length != SPACE_REGION_BYTES)
        return -EIO;
    struct space_region *region = calloc(1, sizeof(*region));
    if (!region)
        return -ENOMEM;
    if (rc == 0)
        memcpy(region->used, entry.value, SPACE_REGION_BYTES);
    space->regions[number] = region;
    refresh(space, number);
    return 0;
}

static struct space_region *flip_used(struct space *space, uint64_t block)
{
    struct space_region *region = space->regions[block / SPACE_REGION_BLOCKS];
    assert(region && volume_holds(space->volume, block));
    flip_bit(region->used, block);
    region->unsaved = true;
    if (!region->touched)
        numbers_push(&space->touched, block / SPACE_REGION_BLOCKS);
    region->touched = true;
    return region;
}

static void mark_taken(struct space *space, uint64_t block)
{
    struct space_region *region = flip_used(space, block);
    assert(!space_bit(region->busy, block) && region->ready > 0);
    const bool breaks_run = is_in_run(region, block);
    flip_bit(region->busy, block);
    region->runs -= breaks_run;
    space->runs -= breaks_run;
    region->ready--;
    space->ready--;
}

/* Loads the region of a block that some structure says is in use, or is not. -EUCLEAN if the
 * bitmap disagrees: going on could hand one block to two owners. */
static int load_expecting(struct space *space, uint64_t block, bool used)
{
    if (!volume_holds(space->volume, block))
        return -EUCLEAN;
    const int rc = load(space, block / SPACE_REGION_BLOCKS);
    if (rc < 0)
        return rc;
    const struct space_region *region = space->regions[block / SPACE_REGION_BLOCKS];
    return space_bit(region->used, block) == used ? 0 : -EUCLEAN;
}

int space_claim(struct space *space, uint64_t block)
{
    const int rc = numbers_append(&space->claims, block);
    if (rc == 0)
        space->free = excess_u64(space->free, 1);
    return rc;
}

static int mark_claims(struct space *space)
{
    for (; space->claims.count > 0; space->claims.count--) {
        const uint64_t block = space->claims.items[space->claims.count - 1];
        const int rc = load_expecting(space, block, false);
        if (rc < 0)
            return rc;
        mark_taken(space, block);
    }
    numbers_free(&space->claims);
    return 0;
}

int space_prepare(struct space *space, uint64_t count)
{
    if (count == 0)
        return 0;
    int rc = mark_claims(space);
    if (rc < 0)
        return rc;
    /* Single holes do not count here: a write into them costs the device a request for each. */
    while (space->scan_left > 0 && space->runs * RUN_BLOCKS < count + SPACE_REGION_BLOCKS) {
        rc = load(space, space->scan_at);
        if (rc < 0)
            break;
        space->scan_at = (space->scan_at + 1) % space->region_count;
        space->scan_left--;
    }
    if (space->ready >= count)
        return 0;
    return rc < 0 ? rc : -ENOSPC;
}

/* Finds where free blocks start in the lowest region that has any, or a long run of them. */
static bool find_free(struct space *space, bool long_run, uint64_t *block)
{
    uint64_t *number = long_run ? &space->first_run : &space->first_free;
    for (; *number < space->region_count; ++*number) {
        const struct space_region *region = space->regions[*number];
        if (!region || (long_run ? region->runs : region->ready) == 0)
            continue;
        uint32_t at = 0;
        while (at < SPACE_REGION_BYTES &&
               (long_run ? region->busy[at] != 0 : region->busy[at] == UINT8_MAX))
            at++;
        if (at == SPACE_REGION_BYTES)
            continue;
        *block = *number * SPACE_REGION_BLOCKS + (uint64_t)at * 8 +
                 (uint64_t)__builtin_ctz(~(uint32_t)region->busy[at]);
        while (*block % SPACE_REGION_BLOCKS > 0 && !space_bit(region->busy, *block - 1))
            --*block;
        return true;
    }
    return false;
}

void space_take(struct space *space, uint64_t *blocks, uint64_t count)
{
    assert(count <= space->ready);
    assert(count == 0 || space->claims.count == 0);
    space->free = excess_u64(space->free, count);
    for (uint64_t taken = 0; taken < count;) {
        uint64_t block = 0;
        const bool found = (count >= RUN_BLOCKS && find_free(space, true, &block)) ||
                           find_free(space, false, &block);
        assert(found);
        (void)found;
        const struct space_region *region = space->regions[block / SPACE_REGION_BLOCKS];
        do {
            mark_taken(space, block);
            blocks[taken++] = block++;
        } while (taken < count && block % SPACE_REGION_BLOCKS > 0 &&
                 !space_bit(region->busy, block));
    }
}

void space_take_apart(struct space *space, uint64_t blocks[2])
{
    space_take(space, blocks, 1);
    const uint64_t end =
        min_u64(blocks[0] + 2 * (uint64_t)SPACE_REGION_BLOCKS, space->volume->blocks);
    for (uint64_t block = blocks[0] + APART_BLOCKS; block < end; block++) {
        const struct space_region *region = space->regions[block / SPACE_REGION_BLOCKS];
        if (!region || region->ready == 0) {
            block |= SPACE_REGION_BLOCKS - 1;
        } else if (!space_bit(region->busy, block)) {
            mark_taken(space, block);
            space->free = excess_u64(space->free, 1);
            blocks[1] = block;
            return;
        }
    }
    space_take(space, blocks + 1, 1);
}

void space_untake(struct space *space, const uint64_t *blocks, uint64_t count)
{
    for (uint64_t i = 0; i < count; i++) {
        struct space_region *region = flip_used(space, blocks[i]);
        assert(space_bit(region->busy, blocks[i]) && !space_bit(region->used, blocks[i]));
        flip_bit(region->busy, blocks[i]);
        region->ready++;
        region->runs += is_in_run(region, blocks[i]);
        space->runs += is_in_run(region, blocks[i]);
        lower_search_hints(space, blocks[i] / SPACE_REGION_BLOCKS);
    }
    space->ready += count;
    space->free += count;
}

int space_save(struct space *space)
{
    int rc = mark_claims(space);
    while (rc == 0 && space->freed.blocks.count > 0) {
        const uint64_t block = space->freed.blocks.items[space->freed.blocks.count - 1];
        rc = load_expecting(space, block, true);
        if (rc == 0) {
            flip_used(space, block);
            space->freed.blocks.count--;
            space->pending++;
        }
    }
    for (size_t i = 0; rc == 0 && i < space->touched.count; i++) {
        const uint64_t number = space->touched.items[i];
        struct space_region *region = space->regions[number];
        const struct btree_entry entry = {key_of(number), region->used, SPACE_REGION_BYTES};
        if (region->unsaved)
            rc = btree_put(&space->tree, &entry);
        region->unsaved = rc < 0;
    }
    return rc;
}

bool space_is_saved(const struct space *space)
{
    for (size_t i = 0; i < space->touched.count; i++) {
        if (space->regions[space->touched.items[i]]->unsaved)
            return false;
    }
    return space->freed.blocks.count == 0 && space->claims.count == 0;
}

void space_release(struct space *space)
{
    size_t kept = 0;
    for (size_t i = 0; i < space->touched.count; i++) {
        const uint64_t number = space->touched.items[i];
        struct space_region *region = space->regions[number];
        refresh(space, number);
        region->touched = region->unsaved;
        if (region->touched)
            space->touched.items[kept++] = number;
    }
    space->touched.count = kept;
    space->free += space->pending;
    space->pending = 0;
    if (space->freed.blocks.count == 0)
        free_list_destroy(&space->freed);
}

void space_grow(struct space *space, uint64_t blocks)
{
    assert(space->pending == 0 && blocks >= space->volume->blocks);
    const uint64_t last = space->region_count - 1;
    space->free += blocks - space->volume->blocks;
    space->volume->blocks = blocks;
    space->region_count = div_round_up(blocks, SPACE_REGION_BLOCKS);
    space->scan_left = space->region_count;
    if (space->regions[last])
        refresh(space, last);
}
