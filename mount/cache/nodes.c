#include "mount/cache/nodes.h"

#include "fs/fs.h"

#include <errno.h>
#include <stdlib.h>

enum {
    FLAG_BITS = 16,
    FLAG_MASK = (1 << FLAG_BITS) - 1
};

#define SPECIAL (UINT64_C(1) << 63)

struct node {
    struct keymap_node link;
    struct target target;
    uint64_t id;
    uint64_t state; /* as in the table of plain nodes */
};

static bool is_plain(const struct target *target)
{
    return !target->tree && target->kind == NODE_INODE && !target->twin;
}

static struct key key_of(const struct target *target)
{
    return (struct key){(uint64_t)target->twin << 40 | (uint64_t)target->kind << 32 | target->uid,
                        target->ino};
}

static struct node *special(const struct nodes *nodes, uint64_t id)
{
    const struct idmap_slot *slot = idmap_find(&nodes->special, id);
    return slot ? slot->pointer : NULL;
}

static uint64_t *state_of(const struct nodes *nodes, uint64_t id)
{
    if (id & SPECIAL) {
        struct node *node = special(nodes, id);
        return node ? &node->state : NULL;
    }
    struct idmap_slot *slot = idmap_find(&nodes->plain, id);
    return slot ? &slot->number : NULL;
}

int nodes_init(struct nodes *nodes, struct fs *fs)
{
    *nodes = (struct nodes){.fs = fs, .next_id = SPECIAL};
    if (nodes_remember(nodes, &(struct target){.ino = INODE_ROOT}) == 0)
        return -ENOMEM;
    nodes_note_directory(nodes, INODE_ROOT);
    return 0;
}

uint64_t nodes_memory(const struct nodes *nodes)
{
    const size_t slots = nodes->plain.capacity + nodes->special.capacity + nodes->sizes.capacity;
    return slots * sizeof(struct idmap_slot) + nodes->special.count * sizeof(struct node) +
           nodes->sizes.count * sizeof(struct sizes);
}

bool nodes_resolve(const struct nodes *nodes, uint64_t id, struct target *target)
{
    const struct node *node = id & SPECIAL ? special(nodes, id) : NULL;
    *target = node ? node->target : (struct target){.ino = id};
    return node || !(id & SPECIAL);
}

bool nodes_knows(const struct nodes *nodes, uint64_t id)
{
    return state_of(nodes, id) != NULL;
}

uint64_t nodes_find(const struct nodes *nodes, const struct target *target)
{
    if (is_plain(target))
        return idmap_find(&nodes->plain, target->ino) ? target->ino : 0;
    struct keymap_node *link =
        keymap_find(target->tree ? &target->tree->nodes : &nodes->hidden, key_of(target));
    return link ? CONTAINER_OF(link, struct node, link)->id : 0;
}

static uint64_t add_special(struct nodes *nodes, const struct target *target)
{
    assert(!is_plain(target));
    struct node *node = malloc(sizeof(*node));
    struct idmap_slot *slot = node ? idmap_ensure(&nodes->special, nodes->next_id) : NULL;
    if (!slot) {
        free(node);
        return 0;
    }
    *node = (struct node){.link.key = key_of(target), .target = *target, .id = nodes->next_id++};
    slot->pointer = node;
    keymap_insert(target->tree ? &target->tree->nodes : &nodes->hidden, &node->link);
    view_tree_hold(target->tree);
    return node->id;
}

uint64_t nodes_remember(struct nodes *nodes, const struct target *target)
{
    assert(target->ino != 0);
    uint64_t id = nodes_find(nodes, target);
    if (id == 0 && !is_plain(target))
        id = add_special(nodes, target);
    else if (id == 0 && idmap_ensure(&nodes->plain, target->ino))
        id = target->ino;
    uint64_t *state = state_of(nodes, id);
    if (state)
        *state = ((*state + (1 << FLAG_BITS)) | NODE_HAS_ATTRS) & ~(uint64_t)NODE_IS_UNSOUGHT;
    return id;
}

static void release_special(struct nodes *nodes, struct node *node)
{
    struct view_tree *tree = node->target.tree;
    keymap_remove(tree ? &tree->nodes : &nodes->hidden, &node->link);
    free(node);
    view_tree_release(tree);
}

void nodes_forget(struct nodes *nodes, uint64_t id, uint64_t lookups)
{
    uint64_t *state = state_of(nodes, id);
    if (!state || id == INODE_ROOT)
        return;
    if (*state >> FLAG_BITS > lookups) {
        *state -= lookups << FLAG_BITS;
        return;
    }
    struct sizes *sizes = nodes_sizes(nodes, id);
    if (sizes)
        idmap_remove(&nodes->sizes, id);
    free(sizes);
    if (id & SPECIAL) {
        release_special(nodes, special(nodes, id));
        idmap_remove(&nodes->special, id);
    } else {
        if (*state & NODE_IS_ORPHAN)
            reaper_enqueue(&nodes->fs->reaper, id);
        idmap_remove(&nodes->plain, id);
    }
}

void nodes_clear(struct nodes *nodes)
{
    for (struct idmap_slot *slot = NULL; (slot = idmap_next(&nodes->special, slot));)
        release_special(nodes, slot->pointer);
    for (struct idmap_slot *slot = NULL; (slot = idmap_next(&nodes->plain, slot));) {
        if (slot->number & NODE_IS_ORPHAN)
            reaper_enqueue(&nodes->fs->reaper, slot->id);
    }
    for (struct idmap_slot *slot = NULL; (slot = idmap_next(&nodes->sizes, slot));)
        free(slot->pointer);
    idmap_free(&nodes->sizes);
    idmap_free(&nodes->special);
    idmap_free(&nodes->plain);
}

uint32_t nodes_flags(const struct nodes *nodes, uint64_t id)
{
    const uint64_t *state = state_of(nodes, id);
    return state ? (uint32_t)(*state & FLAG_MASK) : 0;
}

void nodes_mark(struct nodes *nodes, uint64_t id, uint32_t set, uint32_t clear)
{
    assert(((set | clear) & ~(uint32_t)FLAG_MASK) == 0);
    uint64_t *state = state_of(nodes, id);
    if (state)
        *state = (*state | set) & ~(uint64_t)clear;
}

void nodes_note_directory(struct nodes *nodes, uint64_t id)
{
    uint64_t *state = id & SPECIAL ? NULL : state_of(nodes, id);
    if (!state || (*state & NODE_IS_DIRECTORY))
        return;
    *state |= NODE_IS_DIRECTORY;
    nodes->directories_met++;
}

bool nodes_knows_directory(const struct nodes *nodes, uint64_t id)
{
    return id != 0 && (nodes_flags(nodes, id) & NODE_IS_DIRECTORY);
}

int nodes_list_directories(const struct nodes *nodes, struct numbers *ids)
{
    int rc = 0;
    for (const struct idmap_slot *slot = NULL; rc == 0 && (slot = idmap_next(&nodes->plain, slot));)
        rc = slot->number & NODE_IS_DIRECTORY ? numbers_append(ids, slot->id) : 0;
    return rc;
}

struct sizes *nodes_sizes(const struct nodes *nodes, uint64_t id)
{
    const struct idmap_slot *slot = idmap_find(&nodes->sizes, id);
    return slot ? slot->pointer : NULL;
}

struct sizes *nodes_ensure_sizes(struct nodes *nodes, uint64_t id)
{
    assert(nodes_knows(nodes, id));
    struct sizes *sizes = nodes_sizes(nodes, id);
    if (sizes)
        return sizes;
    sizes = malloc(sizeof(*sizes));
    struct idmap_slot *slot = sizes ? idmap_ensure(&nodes->sizes, id) : NULL;
    if (!slot) {
        free(sizes);
        return NULL;
    }
    *sizes = (struct sizes){.looked_ns = engine_now_ns(&nodes->fs->engine)};
    slot->pointer = sizes;
    return sizes;
}

uint64_t nodes_next_with(const struct view_tree *tree, uint32_t flags, struct keymap_node **cursor)
{
    while ((*cursor = *cursor ? keymap_next(*cursor) : keymap_first(&tree->nodes))) {
        const struct node *node = CONTAINER_OF(*cursor, struct node, link);
        if (node->state & flags)
            return node->id;
    }
    return 0;
}
