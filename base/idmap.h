/* A hash map from non-zero ids to 64-bit values, at 16 bytes a slot. It shrinks as it empties.
 * Zeroed memory is an empty map. */
#ifndef BASE_IDMAP_H
#define BASE_IDMAP_H

#include <stddef.h>
#include <stdint.h>

struct idmap_slot {
    uint64_t id; /* 0: unused */
    union {
        uint64_t number;
        void *pointer;
    };
};

struct idmap {
    struct idmap_slot *slots;
    size_t capacity;
    size_t count;
};

/* A slot is valid until the map next changes. */
struct idmap_slot *idmap_find(const struct idmap *map, uint64_t id);
/* Finds the slot, or adds it with a zero value. NULL if memory ran out. */
struct idmap_slot *idmap_ensure(struct idmap *map, uint64_t id);
void idmap_remove(struct idmap *map, uint64_t id);
/* The used slot after `slot`, or the first for NULL. */
struct idmap_slot *idmap_next(const struct idmap *map, const struct idmap_slot *slot);
void idmap_free(struct idmap *map);

#endif
