/* The bytes of a batch: the header, the operations, then each one's data, path and target.
 *
 * They are written, and the results are read, through a window. That holds the whole batch, or else
 * streams it through a handle's buffer. Nothing here allocates.
 */
#ifndef LIB_ENCODING_H
#define LIB_ENCODING_H

#include "lib/handle.h"

struct measure {
    uint64_t size;
    struct lapsefs_op *first_change; /* NULL: it only reads */
};

struct window {
    unsigned char *bytes;
    size_t capacity;
    size_t used;
    uint64_t size;   /* of the batch */
    uint64_t commit; /* from its header, once it has come back */

    /* For one that streams. */
    struct handle_chunk *chunk; /* which holds `bytes` */
    int buffer_fd;
    int error;      /* the first failure to move bytes; nothing moves after it */
    uint64_t start; /* the offset in the batch of the window's first byte */
};

/* Checks the batch, and marks each operation as not reached. */
int encoding_measure(struct lapsefs_op *ops, size_t count, unsigned flags, struct measure *out);
void encoding_cancel_all(struct lapsefs_op *ops, size_t count);

void encoding_put(struct window *window, const struct lapsefs_op *ops, size_t count,
                  unsigned flags);
/* Sends what a window that streams has. */
void encoding_flush(struct window *window);
/* Reads the results. */
void encoding_get(struct window *window, struct lapsefs_op *ops, size_t count, bool succeeded);

#endif
