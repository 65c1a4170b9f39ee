#include "base/buffer.h"

#include "base/util.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* Returns the array with room for `more` elements after `used`, or NULL with nothing changed. */
static void *grow(void *array, size_t *capacity, size_t used, size_t more, size_t element_bytes)
{
    if (more > SIZE_MAX / 2 / element_bytes - used)
        return NULL;
    const size_t wanted = (size_t)max_u64(max_u64(used + more, used + used / 2), 4);
    void *grown = realloc(array, wanted * element_bytes);
    if (grown)
        *capacity = wanted;
    return grown;
}

int buffer_reserve(struct buffer *buffer, size_t more)
{
    if (more <= buffer->capacity - buffer->size)
        return 0;
    uint8_t *bytes = grow(buffer->bytes, &buffer->capacity, buffer->size, more, 1);
    if (!bytes)
        return -ENOMEM;
    buffer->bytes = bytes;
    return 0;
}

int buffer_append(struct buffer *buffer, const void *bytes, size_t size)
{
    const int rc = buffer_reserve(buffer, size);
    if (rc < 0 || size == 0)
        return rc;
    memcpy(buffer->bytes + buffer->size, bytes, size);
    buffer->size += size;
    return 0;
}

void buffer_free(struct buffer *buffer)
{
    free(buffer->bytes);
    *buffer = (struct buffer){0};
}

int numbers_grow(struct numbers *numbers, size_t more)
{
    uint64_t *items =
        grow(numbers->items, &numbers->capacity, numbers->count, more, sizeof(*items));
    if (!items)
        return -ENOMEM;
    numbers->items = items;
    return 0;
}

int numbers_append(struct numbers *numbers, uint64_t value)
{
    const int rc = numbers_reserve(numbers, 1);
    if (rc == 0)
        numbers_push(numbers, value);
    return rc;
}

void numbers_push(struct numbers *numbers, uint64_t value)
{
    assert(numbers->count < numbers->capacity);
    numbers->items[numbers->count++] = value;
}

void numbers_free(struct numbers *numbers)
{
    free(numbers->items);
    *numbers = (struct numbers){0};
}
