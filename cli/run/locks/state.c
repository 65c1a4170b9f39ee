#include "cli/run/locks/state.h"

#include "base/settings.h"
#include "base/util.h"

#include <stdlib.h>
#include <string.h>

static uint32_t timeout_of_mount(struct lapsefs *store)
{
    uint32_t timeout_ms = SETTINGS_LOCK_TIMEOUT_MS;
    struct lapsefs_stat *stats;
    size_t count;
    if (lapsefs_status(store, &stats, &count) < 0)
        return timeout_ms;
    for (size_t i = 0; i < count; i++) {
        if (strcmp(stats[i].key, "lock_timeout_ms") == 0)
            timeout_ms = (uint32_t)strtoul(stats[i].value, NULL, 10);
    }
    free(stats);
    return timeout_ms;
}

uint64_t locks_timeout_ns(struct locks *locks)
{
    if (locks->timeout_ms == 0)
        locks->timeout_ms = timeout_of_mount(locks->options.store);
    return locks->timeout_ms * NS_PER_MS;
}
