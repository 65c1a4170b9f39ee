/* What the user may choose about a running store. */
#ifndef TXN_SETTINGS_H
#define TXN_SETTINGS_H

#include "ckpt/recovery_mode.h"

#include <stdbool.h>
#include <stdint.h>

/* The defaults. */
enum {
    SETTINGS_COMMIT_MS = 50,
    SETTINGS_LOCK_TIMEOUT_MS = 10000
};

struct settings {
    bool read_only; /* nothing is written to the device */
    enum recovery_mode recovery;
    uint64_t memory_bytes;
    uint32_t commit_ms;
    uint32_t lock_timeout_ms;
    /* Told of damage, repairs and failures, a line at a time. May be NULL. */
    void (*report)(void *context, const char *line);
    void *report_context;
};

#endif
