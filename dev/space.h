/* Free space: a bitmap for each region of 4,096 blocks, kept in a B+tree and read on demand.
 *
 * The entry {0, region, 0} holds 512 bytes, a set bit for each block in use, lowest bit first. A
 * region with no entry is free.
 *
 * 1. A block that is given up stays busy until a superblock that no longer needs it is durable:
 *    space_save takes it out of the tree, and space_release lets it be taken again.
 * 2. Blocks that the unindexed log points at are not in the tree yet. A restart claims them, and
 *    nothing is taken until the claims are marked.
 */
#ifndef DEV_SPACE_H
#define DEV_SPACE_H

#include "dev/btree.h"
#include "dev/space_region.h"
#include "dev/super.h"

struct space {
    struct volume *volume;
    struct btree tree;
    uint64_t free;          /* blocks that can be taken now */
    uint64_t pending;       /* blocks that space_release will add to those */
    struct free_list freed; /* not yet in the tree */

    struct numbers claims;
    struct space_region **regions; /* NULL where not loaded */
    uint64_t region_count;
    uint64_t ready;         /* the free blocks in loaded regions */
    uint64_t runs;          /* the aligned runs of 8 among those */
    uint64_t scan_at;       /* the next region to load */
    uint64_t scan_left;     /* regions that the scan has not passed */
    uint64_t first_free;    /* no loaded region below this one has a free block */
    uint64_t first_run;     /* nor, below this one, a long run of them */
    struct numbers touched; /* regions changed since the last release */
};

int space_init(struct space *space, struct volume *volume, const struct super *super);
void space_destroy(struct space *space);

int space_claim(struct space *space, uint64_t block);

/* Returns 0 once `count` blocks can be taken; -ENOSPC if there are not that many. */
int space_prepare(struct space *space, uint64_t count);
/* Takes prepared blocks, low on the device and adjacent where it can. */
void space_take(struct space *space, uint64_t *blocks, uint64_t count);
/* Takes two prepared blocks, far enough apart, where it can, that one fault does not hit both. */
void space_take_apart(struct space *space, uint64_t blocks[2]);
/* Undoes space_take, for blocks that nothing was written to. */
void space_untake(struct space *space, const uint64_t *blocks, uint64_t count);

/* Brings the tree up to date. That changes nodes, which gives up more blocks: call it until
 * space_is_saved. */
int space_save(struct space *space);
bool space_is_saved(const struct space *space);
void space_release(struct space *space);

/* Growing: the first can fail, and the second follows the superblock that has the new size. */
int space_prepare_growth(struct space *space, uint64_t blocks);
void space_grow(struct space *space, uint64_t blocks);

#endif
