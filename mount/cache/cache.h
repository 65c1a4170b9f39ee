/* What the daemon knows of the kernel's caches, and its means to change them. */
#ifndef MOUNT_CACHE_CACHE_H
#define MOUNT_CACHE_CACHE_H

#include "fs/fs.h"
#include "mount/cache/mapped.h"
#include "mount/cache/nodes.h"
#include "mount/cache/notifier.h"
#include "mount/cache/places.h"

struct cache {
    struct fs *fs;
    struct nodes nodes;
    struct inval_queue invals;  /* the real tree's */
    struct inval_queue reclaim; /* for coherence_free_pages */
    LIST_HEAD(, gate) busy_gates;
    struct mapped mapped;
    struct own_mount own_mount;
    struct notifier *notifier;
    uint32_t busy;       /* jobs, and other calls on the daemon's own mount, that are under way */
    uint64_t crossed_ns; /* when a rename last went from one directory to another */
    bool stopping;       /* a notice that has failed is not sent again */

    bool announces; /* commits raise events: see events.h */
    struct places places;
    uint64_t last_event;
    uint64_t events_dropped;
};

static inline uint64_t cache_now_ns(const struct cache *cache)
{
    return engine_now_ns(&cache->fs->engine);
}

static inline struct waits *cache_waits(const struct cache *cache)
{
    return engine_waits(&cache->fs->engine);
}

/* The events that are being raised, or NULL. */
static inline struct events *cache_announcing(const struct cache *cache)
{
    struct job *job = cache->invals.running;
    return job && job->announces ? &job->events : NULL;
}

/* The trail for a batch to leave, or NULL if none is wanted. */
static inline struct trail *cache_hints(struct cache *cache)
{
    return cache->announces ? places_hints(&cache->places) : NULL;
}

#endif
