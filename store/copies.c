#include "store/copies.h"

#include <stdlib.h>

enum {
    EXPIRIES_PER_STEP = 4096
};

static struct copy *copy_of(struct keymap_node *node)
{
    return CONTAINER_OF(node, struct copy, node);
}

static uint64_t memory_of(const struct copy *copy)
{
    return sizeof(*copy) + KEYTABLE_BYTES_PER_NODE + item_memory(copy->item);
}

void copies_init(struct copies *copies)
{
    *copies = (struct copies){.memory = 0};
    TAILQ_INIT(&copies->by_use);
}

void copies_destroy(struct copies *copies)
{
    copies_drop(copies, KEY_RANGE_ALL);
    assert(copies->memory == 0);
}

const struct copy *copies_use(struct copies *copies, struct key key, uint64_t tick)
{
    struct copy *copy = copy_of(keytable_find(&copies->keys, key));
    if (copy) {
        TAILQ_REMOVE(&copies->by_use, copy, by_use);
        TAILQ_INSERT_TAIL(&copies->by_use, copy, by_use);
        copy->used_tick = tick;
    }
    return copy;
}

void copies_add(struct copies *copies, struct key key, const struct item *item, uint64_t seq,
                uint64_t tick)
{
    struct copy *copy = !item || item_value(item) ? malloc(sizeof(*copy)) : NULL;
    if (!copy)
        return;
    *copy = (struct copy){.node.key = key, .seq = seq, .used_tick = tick};
    if (item && !(copy->item = item_copy(item))) {
        free(copy);
        return;
    }
    keytable_insert(&copies->keys, &copy->entry);
    TAILQ_INSERT_TAIL(&copies->by_use, copy, by_use);
    copies->memory += memory_of(copy);
}

static void drop(struct copies *copies, struct copy *copy)
{
    keytable_remove(&copies->keys, &copy->entry);
    if (copies->keys.count == 0)
        keytable_forget(&copies->keys); /* which frees its buckets */
    TAILQ_REMOVE(&copies->by_use, copy, by_use);
    copies->memory -= memory_of(copy);
    free(copy->item);
    free(copy);
}

void copies_drop(struct copies *copies, struct key_range range)
{
    for (struct copy *copy; (copy = copy_of(keymap_first_in(&copies->keys.map, range)));)
        drop(copies, copy);
}

bool copies_expire(struct copies *copies, uint64_t tick)
{
    uint32_t left = EXPIRIES_PER_STEP;
    struct copy *copy;
    struct copy *next;
    TAILQ_FOREACH_SAFE(copy, &copies->by_use, by_use, next) {
        if (copy->used_tick >= tick)
            break;
        if (left-- == 0)
            return true;
        drop(copies, copy);
    }
    return false;
}
