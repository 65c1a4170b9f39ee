/* Batches, in the layout of <lapsefs_ioctl.h>. */
#ifndef FS_BATCH_H
#define FS_BATCH_H

#include "fs/call.h"

struct batch {
    const uint8_t *bytes;
    size_t size;
    uint32_t flags;
    uint32_t count;
    bool changes; /* it has an operation that could change something */
};

/* Checks everything that does not depend on the store: -EINVAL if the batch is malformed. */
int batch_parse(const uint8_t *bytes, size_t size, struct batch *batch);

/* Runs it beneath the directory `root`. `reply` is a copy of its bytes, and takes the results. */
int batch_run(const struct fs_call *call, uint64_t root, const struct batch *batch, uint8_t *reply);

#endif
