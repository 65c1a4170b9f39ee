/* The device: an array of 4 KiB blocks, read and written asynchronously.
 *
 * 1. Submitting cannot fail, and `done` runs only inside dev_poll, on the caller's thread.
 * 2. Requests complete in any order.
 * 3. A completed DEV_WRITE may still be lost, in whole or by sector, until a DEV_FLUSH that was
 *    submitted after its completion has completed. A completed DEV_WRITE_SYNC is durable itself,
 *    and says nothing of other writes.
 */
#ifndef DEV_DEV_H
#define DEV_DEV_H

#include "base/key.h"

#include <stdbool.h>
#include <stdint.h>

enum dev_opcode {
    DEV_READ,
    DEV_WRITE,
    DEV_WRITE_SYNC,
    DEV_FLUSH
};

/* Belongs to the back end from dev_submit until `done` is called. */
struct dev_request {
    enum dev_opcode opcode;
    uint32_t count; /* blocks */
    uint64_t block;
    uint8_t *data; /* aligned to a block */
    /* `result` is 0, or a negative errno if any part failed. It may submit further requests. */
    void (*done)(struct dev_request *request, int result);
    void *context;

    struct dev_request *next; /* the back end's */
    int64_t progress;         /* the back end's */
};

struct dev;

struct dev_ops {
    void (*submit)(struct dev *dev, struct dev_request *request);
    uint32_t (*poll)(struct dev *dev, bool wait);
    int (*resize)(struct dev *dev, uint64_t blocks);
    void (*close)(struct dev *dev);
};

struct dev {
    const struct dev_ops *ops;
    uint64_t blocks;
    int event_fd;     /* readable when dev_poll has completions to run; -1 if there is none */
    const char *mode; /* for status, such as "io_uring, direct" */
};

static inline void dev_submit(struct dev *dev, struct dev_request *request)
{
    dev->ops->submit(dev, request);
}

/* Runs the completions that are ready and starts all that was submitted, by them too. With `wait`,
 * first waits for a completion if any request is outstanding. Returns how many it ran. */
static inline uint32_t dev_poll(struct dev *dev, bool wait)
{
    return dev->ops->poll(dev, wait);
}

/* Updates `blocks` to the device's present size, after durably extending an image file that is
 * shorter than the argument. Never shrinks. -ENOSPC if the size stays below the argument. */
static inline int dev_resize(struct dev *dev, uint64_t blocks)
{
    return dev->ops->resize(dev, blocks);
}

/* No request may be outstanding. */
static inline void dev_close(struct dev *dev)
{
    dev->ops->close(dev);
}

#endif
