/* What a run's file locks are told about the run. */
#ifndef CLI_RUN_LOCKS_OPTIONS_H
#define CLI_RUN_LOCKS_OPTIONS_H

#include "include/lapsefs.h"

#include <stdbool.h>

struct locks_options {
    struct lapsefs *store;
    const char *root; /* the store's directory, as an absolute path */
    bool read_only;
    uint32_t timeout_ms; /* 0: the mount's, and only for a wait that could be a deadlock */
    bool is_nested;
};

#endif
