/* LMDB with integer keys, syncing both the data and the meta page of every commit. */
#include <err.h>
#include <lmdb.h>
#include <stdlib.h>

#include "bench/commit/engine.h"
#include "bench/common/program.h"

#define MAP_BYTES (1U << 30)

struct session {
    MDB_env *environment;
    MDB_dbi table;
};

static void require(int result)
{
    if (result != MDB_SUCCESS)
        errx(EXIT_FAILURE, "LMDB: %s", mdb_strerror(result));
}

static MDB_txn *begin(const struct session *session, unsigned flags)
{
    MDB_txn *txn;

    require(mdb_txn_begin(session->environment, NULL, flags, &txn));
    return txn;
}

static void *session_open(const struct workload *workload, uint32_t client)
{
    struct session *session = program_allocate(1, sizeof(*session));

    (void)client;
    require(mdb_env_create(&session->environment));
    require(mdb_env_set_mapsize(session->environment, MAP_BYTES));
    require(mdb_env_open(session->environment, workload->path, 0, 0644));

    MDB_txn *txn = begin(session, 0);
    require(mdb_dbi_open(txn, NULL, MDB_INTEGERKEY, &session->table));
    require(mdb_txn_commit(txn));
    return session;
}

static void session_close(void *opaque)
{
    struct session *session = opaque;

    mdb_env_close(session->environment);
    free(session);
}

static MDB_val key_of(const struct record_set *set, size_t index)
{
    return (MDB_val){sizeof(set->keys[index]), &set->keys[index]};
}

static int session_commit(void *opaque, const struct record_set *set)
{
    const struct session *session = opaque;
    MDB_txn *txn = begin(session, 0);

    for (size_t i = 0; i < set->count; i++) {
        MDB_val key = key_of(set, i);
        MDB_val value = {set->size, record_set_value(set, i)};

        require(mdb_put(txn, session->table, &key, &value, 0));
    }
    require(mdb_txn_commit(txn));
    return 0;
}

static void session_read(void *opaque, const struct record_set *set)
{
    const struct session *session = opaque;
    MDB_txn *txn = begin(session, MDB_RDONLY);

    for (size_t i = 0; i < set->count; i++) {
        MDB_val key = key_of(set, i);
        MDB_val value;

        require(mdb_get(txn, session->table, &key, &value));
        engine_deliver(set, i, value.mv_data, value.mv_size);
    }
    mdb_txn_abort(txn);
}

const struct engine engine_lmdb = {
    .name = "lmdb",
    .shared = true,
    .open = session_open,
    .close = session_close,
    .commit = session_commit,
    .read = session_read,
};
