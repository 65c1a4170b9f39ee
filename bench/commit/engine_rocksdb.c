/* RocksDB: a synchronous WriteBatch, on one database that groups its threads' commits. */
#include <err.h>
#include <rocksdb/c.h>
#include <stdlib.h>

#include "bench/commit/engine.h"
#include "bench/common/program.h"

/* For batches this small, one thread inserts a group faster than all its threads together. */
#define OPTIONS \
    "create_if_missing=true;compression=kNoCompression;allow_concurrent_memtable_write=false"

/* Overwriting old logs spares each sync the host file system's metadata, and a small write buffer
 * has old logs to offer within a short run. RocksDB 7 recycles only if recovery may skip damaged
 * records, which gives up the promise that a crash leaves a prefix of the commits. */
#define RECYCLING_OPTIONS                                                         \
    OPTIONS ";recycle_log_file_num=4;write_buffer_size=262144;wal_recovery_mode=" \
            "kSkipAnyCorruptedRecords"

struct session {
    rocksdb_t *database;
    rocksdb_writeoptions_t *write_options;
    rocksdb_readoptions_t *read_options;
};

static void require(const char *error)
{
    if (error)
        errx(EXIT_FAILURE, "RocksDB: %s", error);
}

static void *open_with(const struct workload *workload, const char *settings)
{
    struct session *session = program_allocate(1, sizeof(*session));
    rocksdb_options_t *options = rocksdb_options_create();
    char *error = NULL;

    rocksdb_get_options_from_string(options, settings, options, &error);
    require(error);
    session->database = rocksdb_open(options, workload->path, &error);
    require(error);
    rocksdb_options_destroy(options);
    session->read_options = rocksdb_readoptions_create();
    session->write_options = rocksdb_writeoptions_create();
    rocksdb_writeoptions_set_sync(session->write_options, 1);
    return session;
}

static void *session_open(const struct workload *workload, uint32_t client)
{
    (void)client;
    return open_with(workload, OPTIONS);
}

static void *recycling_open(const struct workload *workload, uint32_t client)
{
    (void)client;
    return open_with(workload, RECYCLING_OPTIONS);
}

static void session_close(void *opaque)
{
    struct session *session = opaque;

    rocksdb_close(session->database);
    rocksdb_readoptions_destroy(session->read_options);
    rocksdb_writeoptions_destroy(session->write_options);
    free(session);
}

static int session_commit(void *opaque, const struct record_set *set)
{
    const struct session *session = opaque;
    rocksdb_writebatch_t *batch = rocksdb_writebatch_create();
    char *error = NULL;

    for (size_t i = 0; i < set->count; i++)
        rocksdb_writebatch_put(batch, (const char *)&set->keys[i], sizeof(set->keys[i]),
                               (const char *)record_set_value(set, i), set->size);
    rocksdb_write(session->database, session->write_options, batch, &error);
    require(error);
    rocksdb_writebatch_destroy(batch);
    return 0;
}

static void session_read(void *opaque, const struct record_set *set)
{
    const struct session *session = opaque;

    for (size_t i = 0; i < set->count; i++) {
        char *error = NULL;
        size_t size;
        char *value = rocksdb_get(session->database, session->read_options,
                                  (const char *)&set->keys[i], sizeof(set->keys[i]), &size, &error);

        require(error);
        engine_deliver(set, i, value, size);
        rocksdb_free(value);
    }
}

const struct engine engine_rocksdb = {
    .name = "rocksdb",
    .shared = true,
    .open = session_open,
    .close = session_close,
    .commit = session_commit,
    .read = session_read,
};

const struct engine engine_rocksdb_recycling = {
    .name = "rocksdb-recycling",
    .shared = true,
    .open = recycling_open,
    .close = session_close,
    .commit = session_commit,
    .read = session_read,
};
