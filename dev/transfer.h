/* One buffer moved to or from any list of blocks, in as few requests as their places allow.
 *
 * Making a transfer can fail and starting it cannot. A read that fails is tried again block by
 * block, so a bad sector costs only its own block, which reads as zeros.
 */
#ifndef DEV_TRANSFER_H
#define DEV_TRANSFER_H

#include "dev/volume.h"

#include <assert.h>

struct transfer;

/* `result` is the first error. The transfer is the callee's, to free or to start again. */
typedef void transfer_done_fn(struct transfer *transfer, int result);

struct transfer {
    uint8_t *data; /* `count` blocks */
    uint32_t count;
    uint32_t unreadable; /* blocks that the last read could not bring */
    void *context;
    struct transfer *next; /* the owner's */

    struct volume *volume;
    transfer_done_fn *done;
    int result;
    uint32_t pending;
    uint32_t run_count;
    struct transfer_run *runs;
};

/* NULL if memory ran out. With no blocks, it serves for a DEV_FLUSH. */
struct transfer *transfer_new(struct volume *volume, const uint64_t *blocks, uint32_t count);
void transfer_start(struct transfer *transfer, enum dev_opcode opcode, transfer_done_fn *done,
                    void *context);
/* Starts it and blocks until it is done. For opening and the offline tools. */
int transfer_run(struct transfer *transfer, enum dev_opcode opcode);
void transfer_free(struct transfer *transfer);

static inline uint8_t *transfer_block(const struct transfer *transfer, uint64_t index)
{
    assert(index < transfer->count);
    return transfer->data + index * BLOCK_BYTES;
}

/* Blocking, for opening and the offline tools: a flush, and a durable write of one block. */
int transfer_flush(struct volume *volume);
int transfer_rewrite(struct volume *volume, uint64_t block, const uint8_t *bytes);

#endif
