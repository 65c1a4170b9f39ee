#include "fsck/space.h"

#include "fsck/findings.h"
#include "fsck/walk.h"

struct discrepancy {
    uint64_t count;
    uint64_t first;
};

struct comparison {
    uint64_t marked;
    struct discrepancy leaked;
    struct discrepancy unmarked;
    struct discrepancy doubled;
};

static void add_bits(struct discrepancy *discrepancy, uint64_t byte, uint32_t bits)
{
    if (bits != 0 && discrepancy->count == 0)
        discrepancy->first = byte * 8 + (uint64_t)__builtin_ctz(bits);
    discrepancy->count += (uint64_t)__builtin_popcount(bits);
}

static void compare_region(const struct check *check, struct comparison *found, uint64_t region,
                           const uint8_t *tree)
{
    const uint8_t *owned = bitmap_region(&check->owned, region);
    const uint8_t *claimed = bitmap_region(&check->claimed, region);
    for (uint32_t i = 0; i < SPACE_REGION_BYTES; i++) {
        const uint64_t byte = region * SPACE_REGION_BYTES + i;
        const uint32_t used = tree[i] | claimed[i];
        if ((used | owned[i]) == 0)
            continue;
        found->marked += (uint64_t)__builtin_popcount(tree[i]);
        add_bits(&found->leaked, byte, used & ~(uint32_t)owned[i]);
        add_bits(&found->unmarked, byte, owned[i] & ~used);
        add_bits(&found->doubled, byte, tree[i] & claimed[i]);
    }
}

static bool is_region(const struct check *check, const struct btree_entry *entry)
{
    return entry->key.key.hi == 0 && entry->key.key.lo < check->owned.regions &&
           entry->key.sub == 0 && entry->length == SPACE_REGION_BYTES;
}

static void copy_region(struct check *check, const struct btree_entry *entry, void *context)
{
    struct bitmap *tree = context;
    if (is_region(check, entry))
        memcpy(tree->bits + entry->key.key.lo * SPACE_REGION_BYTES, entry->value, entry->length);
    else
        findings_add(check, FSCK_SPACE, "an entry of the tree of free space is malformed");
}

static void report(struct check *check, const struct discrepancy *discrepancy, const char *what)
{
    if (discrepancy->count > 0)
        findings_add(check, FSCK_SPACE, "%" PRIu64 " blocks, from block %" PRIu64 " on, are %s",
                     discrepancy->count, discrepancy->first, what);
}

static void compare(struct check *check, const struct bitmap *tree)
{
    struct comparison found = {.marked = 0};
    for (uint64_t region = 0; region < tree->regions; region++)
        compare_region(check, &found, region, bitmap_region(tree, region));
    /* What is lost may have owned any block. */
    if (check->counts.of[FSCK_LOST_SEGMENT] + check->counts.of[FSCK_LOG] == 0)
        report(check, &found.leaked, "marked as used and have no owner");
    report(check, &found.unmarked, "in use and marked as free");
    report(check, &found.doubled, "marked as used and claimed again by the log");

    const uint64_t free =
        excess_u64(check->volume.blocks - check->volume.first_block, found.marked);
    if (free != check->super.free_blocks)
        findings_add(check, FSCK_SPACE,
                     "the superblock counts %" PRIu64 " free blocks, and the tree has %" PRIu64,
                     check->super.free_blocks, free);
}

void fsck_check_space(struct check *check)
{
    /* A copy, since the walk is still finding the owners of the tree's own nodes. */
    struct bitmap tree;
    const struct walker walker = {"the tree of free space", FSCK_SPACE, copy_region, &tree};
    if (fsck_ok(check, bitmap_init(&tree, check->volume.blocks)) &&
        walk_tree(check, &check->super.space, &walker))
        compare(check, &tree);
    free(tree.bits);
}
