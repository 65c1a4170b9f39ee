#include "dev/btree_cache.h"

#include <errno.h>
#include <stdlib.h>

struct btree_slot *btree_slot_new(struct btree_key key, const uint8_t *value, uint32_t length)
{
    struct btree_slot *slot = malloc(sizeof(*slot) + (value ? length : 0));
    if (!slot)
        return NULL;
    *slot = (struct btree_slot){.key = key, .length = length};
    if (value)
        memcpy(slot->value, value, length);
    return slot;
}

struct btree_node *btree_node_new(struct btree *tree)
{
    struct btree_node *node = calloc(1, sizeof(*node));
    if (node) {
        node->tree = tree;
        tree->nodes++;
    }
    return node;
}

void btree_node_free(struct btree_node *node)
{
    if (!node)
        return;
    for (uint32_t i = 0; i < node->count; i++) {
        btree_node_free(node->slots[i]->child.node);
        free(node->slots[i]);
    }
    assert(!node->is_loading && node->tree->nodes > 0);
    node->tree->nodes--;
    free(node);
}

static int fill(struct btree_node *node, const uint8_t *block)
{
    struct btree_page page;
    if (!btree_page_decode(block, &page) ||
        (node->level != BTREE_ANY_LEVEL && node->level != (int32_t)page.level))
        return -EIO;
    node->level = (int32_t)page.level;
    for (uint32_t i = 0; i < page.count; i++) {
        const struct btree_entry *entry = &page.entries[i];
        struct btree_slot *slot =
            btree_slot_new(entry->key, page.level == 0 ? entry->value : NULL, entry->length);
        if (!slot)
            return -ENOMEM;
        node->slots[node->count++] = slot;
        struct decoder in = decoder_make(entry->value, entry->length);
        if (page.level > 0)
            btree_ref_decode(&in, &slot->child.ref);
    }
    return 0;
}

static void on_read(struct transfer *transfer, int result)
{
    (void)result; /* one good copy is enough */
    struct btree_node *node = transfer->context;
    struct volume *volume = transfer->volume;
    assert(node->is_loading && node->count == 0 && node->tree->loading > 0);
    struct stripe stripe;
    btree_ref_stripe(&node->source, volume, &stripe);
    node->error =
        stripe_verify(&stripe, transfer, "a tree node") < 0 ? -EIO : fill(node, transfer->data);
    node->retry_ns = volume->now_ns + VOLUME_RETRY_NS;
    node->is_loading = false;
    node->tree->loading--;
    transfer_free(transfer);
    waits_wake(&volume->waits, WAIT_TREE_NODE, wait_subject(node));
}

int btree_cache_load(struct btree *tree, struct btree_link *link, int32_t level)
{
    struct btree_node *node = link->node;
    if (node && node->is_loading)
        return wait_for(&tree->volume->waits, WAIT_TREE_NODE, wait_subject(node));
    if (node && (node->error == 0 || tree->volume->now_ns < node->retry_ns))
        return node->error;
    btree_node_free(node);
    link->node = NULL;

    struct stripe stripe;
    if (!btree_ref_stripe(&link->ref, tree->volume, &stripe))
        return -EIO;
    struct transfer *transfer = stripe_transfer(tree->volume, &stripe);
    node = transfer ? btree_node_new(tree) : NULL;
    if (!node) {
        transfer_free(transfer);
        return -ENOMEM;
    }
    node->source = link->ref;
    node->level = level;
    node->is_loading = true;
    link->node = node;
    tree->loading++;
    transfer_start(transfer, DEV_READ, on_read, node);
    return wait_for(&tree->volume->waits, WAIT_TREE_NODE, wait_subject(node));
}

/* Visits the links to changed nodes, children first, until `visit` fails. */
static int each_changed(struct btree_link *link, int (*visit)(struct btree_link *, void *),
                        void *context)
{
    const struct btree_node *node = link->node;
    if (!node || !node->changed)
        return 0;
    for (uint32_t i = 0; node->level > 0 && i < node->count; i++) {
        const int rc = each_changed(&node->slots[i]->child, visit, context);
        if (rc < 0)
            return rc;
    }
    return visit(link, context);
}

static int count_unplaced(struct btree_link *link, void *context)
{
    *(uint64_t *)context += link->ref.blocks[0] == 0 ? 2 : 0;
    return 0;
}

uint64_t btree_blocks_wanted(struct btree *tree)
{
    uint64_t blocks = 0;
    each_changed(&tree->root, count_unplaced, &blocks);
    return blocks;
}

struct sink {
    void (*take)(void *context, uint64_t blocks[2]);
    void (*emit)(void *context, struct transfer *transfer);
    void *context;
};

static int place_node(struct btree_link *link, void *context)
{
    const struct sink *sink = context;
    if (link->ref.blocks[0] == 0)
        sink->take(sink->context, link->ref.blocks);
    return 0;
}

void btree_place(struct btree *tree, void (*take)(void *context, uint64_t blocks[2]), void *context)
{
    each_changed(&tree->root, place_node, &(struct sink){.take = take, .context = context});
}

static int write_node(struct btree_link *link, void *context)
{
    const struct sink *sink = context;
    struct btree_node *node = link->node;
    struct stripe stripe;
    const bool placed = btree_ref_stripe(&link->ref, node->tree->volume, &stripe);
    assert(placed);
    (void)placed;
    struct transfer *transfer = stripe_transfer(node->tree->volume, &stripe);
    if (!transfer)
        return -ENOMEM;

    uint8_t refs[BTREE_ENTRIES_MAX][BTREE_REF_BYTES];
    struct btree_page page = {.level = (uint32_t)node->level, .count = node->count};
    for (uint32_t i = 0; i < node->count; i++) {
        const struct btree_slot *slot = node->slots[i];
        assert(node->level == 0 || slot->child.ref.blocks[0] != 0);
        struct encoder out = encoder_make(refs[i], BTREE_REF_BYTES);
        btree_ref_encode(&out, &slot->child.ref);
        page.entries[i] =
            (struct btree_entry){slot->key, node->level > 0 ? refs[i] : slot->value, slot->length};
    }
    btree_page_encode(&page, transfer->data);
    stripe_seal(&stripe, transfer);
    link->ref.checksum = stripe.checksum;
    node->changed = false;
    sink->emit(sink->context, transfer);
    return 0;
}

int btree_write(struct btree *tree, void (*emit)(void *context, struct transfer *transfer),
                void *context)
{
    return each_changed(&tree->root, write_node, &(struct sink){.emit = emit, .context = context});
}

static uint64_t count_from(const struct btree_node *node)
{
    uint64_t count = 1;
    for (uint32_t i = 0; node && node->level > 0 && i < node->count; i++)
        count += node->level > 1 ? count_from(node->slots[i]->child.node) : 1;
    return count;
}

uint64_t btree_count_nodes(const struct btree *tree)
{
    return tree->root.node ? count_from(tree->root.node) : 0;
}

static void shed_below(const struct btree_node *node)
{
    for (uint32_t i = 0; node && node->level > 0 && i < node->count; i++) {
        struct btree_link *child = &node->slots[i]->child;
        if (node->level > 1) {
            shed_below(child->node);
        } else if (child->node && !child->node->changed) {
            btree_node_free(child->node);
            child->node = NULL;
        }
    }
}

void btree_shed(struct btree *tree)
{
    if (tree->loading > 0)
        return;
    shed_below(tree->root.node);
    tree->nodes_kept = tree->nodes;
}
