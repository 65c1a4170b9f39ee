#include "dev/btree_check.h"

#include <assert.h>

/* The keys that a node may hold: above `floor` and up to `ceiling`. NULL is no limit. */
struct bounds {
    const struct btree_key *floor;
    const struct btree_key *ceiling;
};

struct census {
    const struct btree *tree;
    uint64_t nodes;
    uint32_t loading;
};

static void check_link(struct census *census, const struct btree_link *link, int32_t level,
                       struct bounds bounds);

/* A node that is being read, or whose read failed, is only a placeholder. */
static void check_unread(const struct btree_link *link)
{
    const struct btree_node *node = link->node;
    assert(!node->changed);
    assert(memcmp(&node->source, &link->ref, sizeof(link->ref)) == 0);
    assert(!node->is_loading || (node->count == 0 && node->error == 0));
    for (uint32_t i = 0; i < node->count; i++)
        assert(!node->slots[i]->child.node);
}

static void check_slots(struct census *census, const struct btree_node *node, struct bounds bounds)
{
    assert(node->count > 0 && node->count <= BTREE_ENTRIES_MAX);
    uint32_t bytes = BTREE_HEADER_BYTES;
    for (uint32_t i = 0; i < node->count; i++) {
        const struct btree_slot *slot = node->slots[i];
        assert(!bounds.floor || btree_key_less(*bounds.floor, slot->key));
        assert(!bounds.ceiling || !btree_key_less(*bounds.ceiling, slot->key));
        if (node->level == 0) {
            assert(slot->length <= BTREE_VALUE_BYTES_MAX && !slot->child.node);
        } else {
            assert(slot->length == BTREE_REF_BYTES);
            assert(node->changed || !slot->child.node || !slot->child.node->changed);
            check_link(census, &slot->child, node->level - 1,
                       (struct bounds){bounds.floor, &slot->key});
        }
        bounds.floor = &slot->key;
        bytes += BTREE_ENTRY_BYTES + slot->length;
    }
    assert(bytes <= BLOCK_BYTES);
}

/* Only a changed node may lack its two blocks, and it has no checksum until it is written. */
static void check_ref(const struct volume *volume, const struct btree_ref *ref, bool changed)
{
    assert(!changed || ref->checksum == 0);
    if (changed && ref->blocks[0] == 0 && ref->blocks[1] == 0)
        return;
    assert(volume_holds(volume, ref->blocks[0]) && volume_holds(volume, ref->blocks[1]));
    assert(ref->blocks[0] != ref->blocks[1]);
}

static void check_link(struct census *census, const struct btree_link *link, int32_t level,
                       struct bounds bounds)
{
    const struct btree_node *node = link->node;
    check_ref(census->tree->volume, &link->ref, node && node->changed);
    if (!node)
        return;
    assert(node->tree == census->tree);
    assert(level == BTREE_ANY_LEVEL || node->level == level);
    census->nodes++;
    census->loading += node->is_loading;
    if (node->is_loading || node->error != 0) {
        check_unread(link);
        return;
    }
    assert(node->level >= 0 && node->level < BTREE_LEVELS_MAX);
    check_slots(census, node, bounds);
}

void btree_check(const struct btree *tree)
{
    struct census census = {.tree = tree};
    if (tree->root.node || tree->root.ref.blocks[0] != 0)
        check_link(&census, &tree->root, BTREE_ANY_LEVEL, (struct bounds){NULL, NULL});
    assert(census.nodes == tree->nodes);
    assert(census.loading == tree->loading);
}
