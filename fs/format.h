/* Writing an empty store to a device. */
#ifndef FS_FORMAT_H
#define FS_FORMAT_H

#include "base/error.h"
#include "base/util.h"
#include "dev/dev.h"

#include <stdint.h>
#include <time.h>

#define FORMAT_DEVICE_BYTES_MIN (8 * MIB)
#define FORMAT_LOG_BYTES_MIN (1 * MIB) /* and at most half of the device */
enum {
    FORMAT_LABEL_MAX = 63
};

struct format_options {
    uint32_t format; /* 0: the newest */
    uint8_t uuid[16];
    const char *label;
    uint64_t blocks;     /* of the store; at most the device's */
    uint64_t log_blocks; /* format_default_log_blocks gives the usual size */
    uint64_t seed;       /* random: keys the checksums and the hashes of names */
    uint32_t uid;        /* of the root directory */
    uint32_t gid;
    struct timespec now;
    void (*progress)(void *context, uint64_t done, uint64_t total); /* may be NULL */
    void *context;
};

uint64_t format_default_log_blocks(uint64_t blocks);

/* Checks the sizes and the label, so that a caller can refuse before it touches anything. */
int format_check(const struct format_options *options, struct error *error);

/* Returns once the store is durable. */
int format_device(struct dev *dev, const struct format_options *options, struct error *error);

#endif
