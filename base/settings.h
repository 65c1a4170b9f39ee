/* What may be chosen about a running store, with the defaults. Any layer reads a setting where it
 * uses it, through its volume, engine or member. mount/process/options.c says which of them are
 * mount options. */
#ifndef BASE_SETTINGS_H
#define BASE_SETTINGS_H

#include <stdbool.h>
#include <stdint.h>

/* When segments that nobody has asked for are restored. */
enum recovery_mode {
    RECOVERY_BACKGROUND, /* while serving, hottest first */
    RECOVERY_LAZY,       /* never */
    RECOVERY_EAGER,      /* before serving */
};

enum {
    SETTINGS_LOCK_TIMEOUT_MS = 10000
};

struct settings {
    bool read_only; /* nothing is written to the device */
    enum recovery_mode recovery;
    uint64_t memory_bytes;
    uint32_t commit_ms;
    uint32_t lock_timeout_ms;

    /* For a member of a cluster. None may be 0. */
    uint32_t heartbeat_ms;
    uint32_t election_timeout_ms;
    uint32_t cluster_timeout_ms; /* for the cluster to do anything that is asked of it */
    uint32_t fetch_timeout_ms;   /* for another member to answer a fetch, or else refuse */

    /* Told of damage, repairs and failures, a line at a time. May be NULL. */
    void (*report)(void *context, const char *line);
    void *report_context;
};

/* `memory_bytes` is left to the caller, who knows the machine. */
static inline struct settings settings_default(void)
{
    return (struct settings){
        .recovery = RECOVERY_BACKGROUND,
        .commit_ms = 50,
        .lock_timeout_ms = SETTINGS_LOCK_TIMEOUT_MS,
        .heartbeat_ms = 100,
        .election_timeout_ms = 1000,
        .cluster_timeout_ms = 5000,
        .fetch_timeout_ms = 1000,
    };
}

#endif
