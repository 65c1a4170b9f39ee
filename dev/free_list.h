/* Blocks that nothing will need once the next superblock is durable.
 *
 * Every block that was ever written is freed through free_list_add: a tree's nodes, a segment's
 * image, a replaced value and a spilled commit's records alike. dev/space.h takes it from there.
 */
#ifndef DEV_FREE_LIST_H
#define DEV_FREE_LIST_H

#include "base/buffer.h"

/* Zeroed memory is an empty one. */
struct free_list {
    struct numbers blocks;
};

/* Makes room for this many more, so that adding them cannot fail. */
static inline int free_list_reserve(struct free_list *list, size_t count)
{
    return numbers_reserve(&list->blocks, count);
}

void free_list_add(struct free_list *list, const uint64_t *blocks, size_t count);

static inline void free_list_destroy(struct free_list *list)
{
    numbers_free(&list->blocks);
}

#endif
