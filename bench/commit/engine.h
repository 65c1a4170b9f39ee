/* A system under test, as the commit workload sees it.
 *
 * Only `commit` reports failure, because a crash of the server is part of some runs. Any other
 * failure exits. */
#ifndef BENCH_COMMIT_ENGINE_H
#define BENCH_COMMIT_ENGINE_H

#include <stdbool.h>

#include "bench/commit/workload.h"

struct acknowledgement {
    uint32_t client;
    int result;
};

struct engine {
    const char *name;

    /* Each client has a session of its own, unless `shared` is set: then the first serves all. */
    bool shared;
    void *(*open)(const struct workload *workload, uint32_t client);
    void (*close)(void *session);

    /* Replaces existing records; durable on return. The result is 0 or a negative errno. */
    int (*commit)(void *session, const struct record_set *set);

    /* If these are set, one thread has a commit in flight for each client, in one session. `reap`
     * waits for some, and gives their clients and results. */
    void (*submit)(void *session, uint32_t client, const struct record_set *set);
    size_t (*reap)(void *session, struct acknowledgement *done);

    /* Adds records in rising order of key, durable by `close`. NULL: `commit` does that too. */
    int (*create)(void *session, const struct record_set *set);

    /* Fills in the values of the set's keys. NULL: the engine keeps no records. */
    void (*read)(void *session, const struct record_set *set);
};

extern const struct engine engine_batch, engine_shared_counter, engine_own_counter;
extern const struct engine engine_interactive, engine_queue;
extern const struct engine engine_rename, engine_device;
extern const struct engine engine_rocksdb, engine_rocksdb_recycling;
extern const struct engine engine_sqlite, engine_lmdb, engine_redis, engine_etcd;

/* Copies a value that a database returned into the set. Exits if it is NULL or of another size. */
void engine_deliver(const struct record_set *set, size_t index, const void *value, size_t size);

#endif
