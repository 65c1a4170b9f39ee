/* Open addressing with linear probing. Removal shifts entries back, so there are no tombstones. */
#include "base/idmap.h"

#include <assert.h>
#include <stdbool.h>
#include <stdlib.h>

enum {
    CAPACITY_MIN = 16
};

static size_t home_of(const struct idmap *map, uint64_t id)
{
    return (size_t)((id * UINT64_C(0x9e3779b97f4a7c15)) >> 32) & (map->capacity - 1);
}

/* The slot that holds `id`, or the unused one where it belongs. */
static struct idmap_slot *probe(const struct idmap *map, uint64_t id)
{
    size_t at = home_of(map, id);
    while (map->slots[at].id != 0 && map->slots[at].id != id)
        at = (at + 1) & (map->capacity - 1);
    return &map->slots[at];
}

static bool resize(struct idmap *map, size_t capacity)
{
    const struct idmap resized = {calloc(capacity, sizeof(*map->slots)), capacity, map->count};
    if (!resized.slots)
        return false;
    for (const struct idmap_slot *slot = idmap_next(map, NULL); slot; slot = idmap_next(map, slot))
        *probe(&resized, slot->id) = *slot;
    free(map->slots);
    *map = resized;
    return true;
}

struct idmap_slot *idmap_find(const struct idmap *map, uint64_t id)
{
    if (map->count == 0 || id == 0)
        return NULL;
    struct idmap_slot *slot = probe(map, id);
    return slot->id == id ? slot : NULL;
}

struct idmap_slot *idmap_ensure(struct idmap *map, uint64_t id)
{
    assert(id != 0);
    struct idmap_slot *slot = idmap_find(map, id);
    if (slot)
        return slot;
    if (map->count >= map->capacity / 4 * 3 &&
        !resize(map, map->capacity ? map->capacity * 2 : CAPACITY_MIN))
        return NULL;
    slot = probe(map, id);
    *slot = (struct idmap_slot){.id = id};
    map->count++;
    return slot;
}

void idmap_remove(struct idmap *map, uint64_t id)
{
    const struct idmap_slot *slot = idmap_find(map, id);
    if (!slot)
        return;
    const size_t mask = map->capacity - 1;
    size_t hole = (size_t)(slot - map->slots);
    for (size_t at = (hole + 1) & mask; map->slots[at].id != 0; at = (at + 1) & mask) {
        const size_t home = home_of(map, map->slots[at].id);
        if (((at - home) & mask) >= ((at - hole) & mask)) {
            map->slots[hole] = map->slots[at];
            hole = at;
        }
    }
    map->slots[hole].id = 0;
    map->count--;
    if (map->capacity > CAPACITY_MIN && map->count < map->capacity / 8)
        (void)resize(map, map->capacity / 2); /* staying large is harmless */
}

struct idmap_slot *idmap_next(const struct idmap *map, const struct idmap_slot *slot)
{
    for (size_t at = slot ? (size_t)(slot - map->slots) + 1 : 0; at < map->capacity; at++) {
        if (map->slots[at].id != 0)
            return &map->slots[at];
    }
    return NULL;
}

void idmap_free(struct idmap *map)
{
    free(map->slots);
    *map = (struct idmap){0};
}
