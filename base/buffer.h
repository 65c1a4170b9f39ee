/* Growable arrays, of bytes and of numbers. Zeroed memory is an empty one.
 *
 * Reserving first makes the appends that follow unable to fail.
 */
#ifndef BASE_BUFFER_H
#define BASE_BUFFER_H

#include <stddef.h>
#include <stdint.h>

struct buffer {
    uint8_t *bytes;
    size_t size;
    size_t capacity;
};

/* Makes room for `more` bytes beyond the size. */
int buffer_reserve(struct buffer *buffer, size_t more);
int buffer_append(struct buffer *buffer, const void *bytes, size_t size);
void buffer_free(struct buffer *buffer);

/* A buffer may hold an array of one type. */
#define BUFFER_ITEMS(buffer, type) ((type *)(void *)(buffer)->bytes)
#define BUFFER_COUNT(buffer, type) ((buffer)->size / sizeof(type))

struct numbers {
    uint64_t *items;
    size_t count;
    size_t capacity;
};

/* The rare half of numbers_reserve. */
int numbers_grow(struct numbers *numbers, size_t more);

static inline int numbers_reserve(struct numbers *numbers, size_t more)
{
    return more <= numbers->capacity - numbers->count ? 0 : numbers_grow(numbers, more);
}

int numbers_append(struct numbers *numbers, uint64_t value);
/* Appends into room that was reserved. */
void numbers_push(struct numbers *numbers, uint64_t value);
void numbers_free(struct numbers *numbers);

#endif
