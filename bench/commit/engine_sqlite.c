/* SQLite in WAL mode with synchronous=FULL. It has one writer at a time, so the clients queue on a
 * mutex for one connection: no file locks, no sleeping on SQLITE_BUSY, and a warm page cache. */
#include <err.h>
#include <limits.h>
#include <pthread.h>
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>

#include "bench/commit/engine.h"
#include "bench/common/program.h"

/* Small pages put the least in the log for each row. */
#define SET_UP                                                                             \
    "PRAGMA page_size = 1024; PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL;" \
    "PRAGMA synchronous = FULL;"                                                           \
    "CREATE TABLE IF NOT EXISTS records (key INTEGER PRIMARY KEY, value BLOB)"

enum statement {
    BEGIN,
    PUT,
    COMMIT,
    GET,
    STATEMENT_COUNT
};

static const char *const statement_texts[STATEMENT_COUNT] = {
    [BEGIN] = "BEGIN IMMEDIATE",
    [PUT] = "INSERT INTO records VALUES (?1, ?2) ON CONFLICT (key) DO UPDATE SET value = ?2",
    [COMMIT] = "COMMIT",
    [GET] = "SELECT value FROM records WHERE key = ?1",
};

struct session {
    pthread_mutex_t mutex;
    sqlite3 *database;
    sqlite3_stmt *statements[STATEMENT_COUNT];
};

static void require(const struct session *session, int result)
{
    if (result != SQLITE_OK && result != SQLITE_DONE && result != SQLITE_ROW)
        errx(EXIT_FAILURE, "SQLite: %s", sqlite3_errmsg(session->database));
}

static void *session_open(const struct workload *workload, uint32_t client)
{
    const int flags = SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX;
    struct session *session = program_allocate(1, sizeof(*session));
    char path[PATH_MAX];

    (void)client;
    pthread_mutex_init(&session->mutex, NULL);
    snprintf(path, sizeof(path), "%s/records.sqlite", workload->path);
    require(session, sqlite3_open_v2(path, &session->database, flags, NULL));
    require(session, sqlite3_exec(session->database, SET_UP, NULL, NULL, NULL));
    for (size_t i = 0; i < STATEMENT_COUNT; i++)
        require(session, sqlite3_prepare_v2(session->database, statement_texts[i], -1,
                                            &session->statements[i], NULL));
    return session;
}

static void session_close(void *opaque)
{
    struct session *session = opaque;

    for (size_t i = 0; i < STATEMENT_COUNT; i++)
        sqlite3_finalize(session->statements[i]);
    require(session, sqlite3_close(session->database));
    pthread_mutex_destroy(&session->mutex);
    free(session);
}

static void execute(const struct session *session, enum statement statement)
{
    require(session, sqlite3_step(session->statements[statement]));
    require(session, sqlite3_reset(session->statements[statement]));
}

static int session_commit(void *opaque, const struct record_set *set)
{
    struct session *session = opaque;
    sqlite3_stmt *put = session->statements[PUT];

    pthread_mutex_lock(&session->mutex);
    execute(session, BEGIN);
    for (size_t i = 0; i < set->count; i++) {
        require(session, sqlite3_bind_int64(put, 1, set->keys[i]));
        require(session,
                sqlite3_bind_blob64(put, 2, record_set_value(set, i), set->size, SQLITE_STATIC));
        execute(session, PUT);
    }
    execute(session, COMMIT);
    pthread_mutex_unlock(&session->mutex);
    return 0;
}

static void session_read(void *opaque, const struct record_set *set)
{
    const struct session *session = opaque;
    sqlite3_stmt *get = session->statements[GET];

    for (size_t i = 0; i < set->count; i++) {
        require(session, sqlite3_bind_int64(get, 1, set->keys[i]));

        const int result = sqlite3_step(get);
        const void *value = result == SQLITE_ROW ? sqlite3_column_blob(get, 0) : NULL;

        require(session, result);
        engine_deliver(set, i, value, value ? (size_t)sqlite3_column_bytes(get, 0) : 0);
        require(session, sqlite3_reset(get));
    }
}

const struct engine engine_sqlite = {
    .name = "sqlite",
    .shared = true,
    .open = session_open,
    .close = session_close,
    .commit = session_commit,
    .read = session_read,
};
