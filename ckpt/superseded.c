#include "ckpt/superseded.h"

#include <errno.h>

int superseded_keep(struct ckpt *ckpt, struct segment *first, uint32_t count)
{
    struct buffer *list = &ckpt->current.superseded;
    struct segment *segment = first;
    for (uint32_t i = 0; i < count; i++, segment = segment_of(keymap_next(&segment->node))) {
        struct superseded copy = superseded_from(segment);
        copy.chain = (struct numbers){0};
        if (buffer_reserve(list, sizeof(copy)) < 0 ||
            numbers_reserve(&copy.chain, segment->chain.count) < 0)
            return -ENOMEM;
        for (size_t j = 0; j < segment->chain.count; j++)
            numbers_push(&copy.chain, segment->chain.items[j]);
        (void)buffer_append(list, &copy, sizeof(copy));
    }
    return 0;
}

const struct superseded *superseded_find(const struct ckpt *ckpt, struct key key, uint64_t seq)
{
    const struct buffer *list = &ckpt->current.superseded;
    for (size_t i = BUFFER_COUNT(list, struct superseded); i-- > 0;) {
        const struct superseded *old = &BUFFER_ITEMS(list, struct superseded)[i];
        if (key_range_holds(old->range, key) && old->image_seq < seq)
            return old;
    }
    return NULL;
}

void superseded_clear(struct ckpt *ckpt)
{
    struct buffer *list = &ckpt->current.superseded;
    for (size_t i = 0; i < BUFFER_COUNT(list, struct superseded); i++)
        numbers_free(&BUFFER_ITEMS(list, struct superseded)[i].chain);
    buffer_free(list);
}
