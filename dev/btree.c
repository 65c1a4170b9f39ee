/* Searching and editing. A node splits when it overflows and goes when it empties; nodes are not
 * merged, since the three trees are small beside what they describe. */
#include "dev/btree.h"

#include <errno.h>
#include <stdlib.h>

/* The way from the root (step 0) to a leaf. */
struct path {
    uint32_t depth;
    struct btree_link *links[BTREE_LEVELS_MAX];
    uint32_t at[BTREE_LEVELS_MAX];
};

/* What splitting every node of a path takes, so that an insertion cannot fail half-way. */
struct spares {
    uint32_t nodes_left;
    uint32_t slots_left;
    struct btree_node *nodes[BTREE_LEVELS_MAX + 1];
    struct btree_slot *slots[BTREE_LEVELS_MAX + 1];
};

void btree_init(struct btree *tree, struct volume *volume, struct free_list *freed,
                const struct btree_ref *root)
{
    *tree = (struct btree){.volume = volume, .freed = freed, .root.ref = *root};
}

void btree_destroy(struct btree *tree)
{
    assert(tree->loading == 0);
    btree_node_free(tree->root.node);
    tree->root.node = NULL;
    assert(tree->nodes == 0);
}

static bool is_empty(const struct btree *tree)
{
    return !tree->root.node && tree->root.ref.blocks[0] == 0;
}

static uint32_t lower_bound(const struct btree_node *node, struct btree_key key)
{
    uint32_t low = 0;
    for (uint32_t high = node->count; low < high;) {
        const uint32_t middle = (low + high) / 2;
        if (btree_key_less(node->slots[middle]->key, key))
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static int seek_below(struct btree *tree, struct btree_link *link, int32_t level,
                      struct btree_key key, struct btree_entry *entry)
{
    int rc = btree_cache_load(tree, link, level);
    if (rc < 0)
        return rc;
    const struct btree_node *node = link->node;
    for (uint32_t i = lower_bound(node, key); i < node->count; i++) {
        struct btree_slot *slot = node->slots[i];
        if (node->level == 0) {
            *entry = (struct btree_entry){slot->key, slot->value, slot->length};
            return 0;
        }
        rc = seek_below(tree, &slot->child, node->level - 1, key, entry);
        if (rc != -ENOENT)
            return rc;
    }
    return -ENOENT;
}

int btree_seek(struct btree *tree, struct btree_key key, struct btree_entry *entry)
{
    return is_empty(tree) ? -ENOENT : seek_below(tree, &tree->root, BTREE_ANY_LEVEL, key, entry);
}

int btree_first_in(struct btree *tree, struct key_range range, struct btree_entry *entry)
{
    const int rc = btree_seek(tree, (struct btree_key){range.first, 0}, entry);
    return rc == 0 && key_less(range.last, entry->key.key) ? -ENOENT : rc;
}

/* Loads the path to where `key` belongs, and reserves room for the blocks that it may free. */
static int descend(struct btree *tree, struct btree_key key, struct path *path)
{
    struct btree_link *link = &tree->root;
    path->depth = 0;
    for (int32_t level = BTREE_ANY_LEVEL;;) {
        const int rc = btree_cache_load(tree, link, level);
        if (rc < 0)
            return rc;
        const struct btree_node *node = link->node;
        uint32_t at = lower_bound(node, key);
        if (node->level > 0 && at == node->count)
            at--;
        assert(path->depth < BTREE_LEVELS_MAX);
        path->links[path->depth] = link;
        path->at[path->depth++] = at;
        if (node->level == 0)
            return free_list_reserve(tree->freed, 2 * (size_t)path->depth);
        link = &node->slots[at]->child;
        level = node->level - 1;
    }
}

static void free_blocks_of(struct btree *tree, struct btree_link *link)
{
    if (link->ref.blocks[0] != 0)
        free_list_add(tree->freed, link->ref.blocks, 2);
    link->ref = (struct btree_ref){0};
}

/* A node that is already changed keeps any blocks that btree_place gave it: they are unwritten. */
static void mark_changed(struct btree *tree, const struct path *path)
{
    for (uint32_t step = 0; step < path->depth; step++) {
        struct btree_link *link = path->links[step];
        if (!link->node->changed)
            free_blocks_of(tree, link);
        link->node->changed = true;
    }
}

static uint32_t slot_bytes(const struct btree_slot *slot)
{
    return BTREE_ENTRY_BYTES + slot->length;
}

static uint32_t node_bytes(const struct btree_node *node)
{
    uint32_t bytes = BTREE_HEADER_BYTES;
    for (uint32_t i = 0; i < node->count; i++)
        bytes += slot_bytes(node->slots[i]);
    return bytes;
}

static void insert_slot(struct btree_node *node, uint32_t at, struct btree_slot *slot)
{
    assert(at <= node->count && node->count < ARRAY_COUNT(node->slots));
    assert(node->changed);
    for (uint32_t i = node->count++; i > at; i--)
        node->slots[i] = node->slots[i - 1];
    node->slots[at] = slot;
}

static void remove_slot(struct btree_node *node, uint32_t at)
{
    assert(at < node->count && node->changed);
    assert(!node->slots[at]->child.node);
    free(node->slots[at]);
    node->count--;
    for (uint32_t i = at; i < node->count; i++)
        node->slots[i] = node->slots[i + 1];
}

static int spares_fill(struct btree *tree, struct spares *spares, uint32_t count)
{
    while (spares->slots_left < count) {
        struct btree_node *node = btree_node_new(tree);
        if (!node)
            return -ENOMEM;
        spares->nodes[spares->nodes_left++] = node;
        struct btree_slot *slot = btree_slot_new((struct btree_key){0}, NULL, BTREE_REF_BYTES);
        if (!slot)
            return -ENOMEM;
        spares->slots[spares->slots_left++] = slot;
    }
    return 0;
}

static void spares_free(struct spares *spares)
{
    while (spares->nodes_left > 0)
        btree_node_free(spares->nodes[--spares->nodes_left]);
    while (spares->slots_left > 0)
        free(spares->slots[--spares->slots_left]);
}

static struct btree_node *spare_node(struct spares *spares, int32_t level)
{
    assert(spares->nodes_left > 0);
    struct btree_node *node = spares->nodes[--spares->nodes_left];
    node->level = level;
    node->changed = true;
    return node;
}

static struct btree_slot *spare_slot_for(struct spares *spares, struct btree_link child)
{
    assert(spares->slots_left > 0);
    struct btree_slot *slot = spares->slots[--spares->slots_left];
    slot->key = child.node->slots[child.node->count - 1]->key;
    slot->child = child;
    return slot;
}

/* Moves the lower half of a node into a new one, and returns the slot that points at that. */
static struct btree_slot *split(struct btree_node *node, struct spares *spares)
{
    assert(node->count >= 2);
    struct btree_node *lower = spare_node(spares, node->level);
    const uint32_t half = node_bytes(node) / 2;
    for (uint32_t bytes = 0; bytes < half && lower->count + 1 < node->count; lower->count++) {
        lower->slots[lower->count] = node->slots[lower->count];
        bytes += slot_bytes(lower->slots[lower->count]);
    }
    node->count -= lower->count;
    for (uint32_t i = 0; i < node->count; i++)
        node->slots[i] = node->slots[lower->count + i];
    return spare_slot_for(spares, (struct btree_link){.node = lower});
}

static void split_upwards(struct btree *tree, const struct path *path, struct spares *spares)
{
    for (uint32_t step = path->depth; step-- > 0;) {
        struct btree_node *node = path->links[step]->node;
        if (node_bytes(node) <= BLOCK_BYTES)
            return;
        struct btree_slot *lower = split(node, spares);
        if (step > 0) {
            insert_slot(path->links[step - 1]->node, path->at[step - 1], lower);
            continue;
        }
        struct btree_node *root = spare_node(spares, node->level + 1);
        insert_slot(root, 0, lower);
        insert_slot(root, 1, spare_slot_for(spares, tree->root));
        tree->root = (struct btree_link){.node = root};
    }
}

static int put_first(struct btree *tree, struct btree_slot *slot)
{
    struct btree_node *root = btree_node_new(tree);
    if (!root)
        return -ENOMEM;
    root->changed = true;
    insert_slot(root, 0, slot);
    tree->root.node = root;
    return 0;
}

static int put_slot(struct btree *tree, struct btree_slot *slot)
{
    struct path path;
    int rc = descend(tree, slot->key, &path);
    if (rc < 0)
        return rc;
    struct btree_node *leaf = path.links[path.depth - 1]->node;
    struct spares spares = {0};
    if (node_bytes(leaf) + slot_bytes(slot) > BLOCK_BYTES)
        rc = path.depth < BTREE_LEVELS_MAX ? spares_fill(tree, &spares, path.depth + 1) : -EFBIG;
    if (rc == 0) {
        mark_changed(tree, &path);
        for (uint32_t step = 0; step + 1 < path.depth; step++) {
            struct btree_key *bound = &path.links[step]->node->slots[path.at[step]]->key;
            if (btree_key_less(*bound, slot->key))
                *bound = slot->key;
        }
        const uint32_t at = path.at[path.depth - 1];
        if (at < leaf->count && !btree_key_less(slot->key, leaf->slots[at]->key))
            remove_slot(leaf, at);
        insert_slot(leaf, at, slot);
        split_upwards(tree, &path, &spares);
    }
    spares_free(&spares);
    return rc;
}

int btree_put(struct btree *tree, const struct btree_entry *entry)
{
    assert(entry->length <= BTREE_VALUE_BYTES_MAX);
    struct btree_slot *slot = btree_slot_new(entry->key, entry->value, entry->length);
    if (!slot)
        return -ENOMEM;
    const int rc = is_empty(tree) ? put_first(tree, slot) : put_slot(tree, slot);
    if (rc < 0)
        free(slot);
    return rc;
}

int btree_delete(struct btree *tree, struct btree_key key)
{
    struct path path;
    const int rc = descend(tree, key, &path);
    if (rc < 0)
        return rc;
    const struct btree_node *leaf = path.links[path.depth - 1]->node;
    const uint32_t at = path.at[path.depth - 1];
    if (at == leaf->count || btree_key_less(key, leaf->slots[at]->key))
        return -EIO; /* found by a seek and not by a descent: the bounds above it are wrong */

    mark_changed(tree, &path);
    for (uint32_t step = path.depth; step-- > 0;) {
        struct btree_link *link = path.links[step];
        remove_slot(link->node, path.at[step]);
        if (link->node->count > 0)
            break;
        free_blocks_of(tree, link);
        btree_node_free(link->node);
        link->node = NULL;
    }
    return 0;
}

int btree_delete_range(struct btree *tree, struct key_range range)
{
    struct btree_entry entry;
    int rc;
    while ((rc = btree_first_in(tree, range, &entry)) == 0) {
        rc = btree_delete(tree, entry.key);
        if (rc < 0)
            return rc;
    }
    return rc == -ENOENT ? 0 : rc;
}
