#include "dev/free_list.h"

#include <assert.h>

void free_list_add(struct free_list *list, const uint64_t *blocks, size_t count)
{
    assert(list->blocks.capacity - list->blocks.count >= count);
    for (size_t i = 0; i < count; i++) {
        assert(blocks[i] != 0); /* which is a superblock */
        numbers_push(&list->blocks, blocks[i]);
    }
}
