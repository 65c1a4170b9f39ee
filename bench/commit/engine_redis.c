/* Redis on a Unix socket: a commit is one MSET, durable if the server has appendfsync=always. */
#include <err.h>
#include <errno.h>
#include <hiredis/hiredis.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/util.h"
#include "bench/commit/engine.h"
#include "bench/common/program.h"

#define START_TIMEOUT_S 600
#define START_POLL_US 1000

struct session {
    redisContext *connection;
    const char **words;
    size_t *lengths;
};

/* NULL while the server is not yet listening, or answers that it is still loading. */
static redisContext *connect_if_serving(const char *socket)
{
    redisContext *connection = redisConnectUnix(socket);
    redisReply *reply = connection && !connection->err ? redisCommand(connection, "DBSIZE") : NULL;
    const bool serving = reply && reply->type == REDIS_REPLY_INTEGER;

    freeReplyObject(reply);
    if (serving)
        return connection;
    redisFree(connection);
    return NULL;
}

static void *session_open(const struct workload *workload, uint32_t client)
{
    const uint64_t deadline_ns = program_now_ns() + START_TIMEOUT_S * NS_PER_S;
    const size_t capacity = 1 + 2 * (size_t)max_u64(workload->writes, WORKLOAD_BULK_RECORDS);
    struct session *session = program_allocate(1, sizeof(*session));

    (void)client;
    signal(SIGPIPE, SIG_IGN);
    session->words = program_allocate(capacity, sizeof(*session->words));
    session->lengths = program_allocate(capacity, sizeof(*session->lengths));
    while (!(session->connection = connect_if_serving(workload->path))) {
        if (program_now_ns() > deadline_ns)
            errx(EXIT_FAILURE, "no Redis served on %s in %d s", workload->path, START_TIMEOUT_S);
        usleep(START_POLL_US);
    }
    return session;
}

static void session_close(void *opaque)
{
    struct session *session = opaque;

    redisFree(session->connection);
    free(session->words);
    free(session->lengths);
    free(session);
}

/* Sends `command` with the set's keys. NULL: the connection is lost. */
static redisReply *request(const struct session *session, const char *command,
                           const struct record_set *set, bool with_values)
{
    int count = 0;

    session->words[count] = command;
    session->lengths[count++] = strlen(command);
    for (size_t i = 0; i < set->count; i++) {
        session->words[count] = (const char *)&set->keys[i];
        session->lengths[count++] = sizeof(set->keys[i]);
        if (with_values) {
            session->words[count] = (const char *)record_set_value(set, i);
            session->lengths[count++] = set->size;
        }
    }

    redisReply *reply =
        redisCommandArgv(session->connection, count, session->words, session->lengths);

    if (reply && reply->type == REDIS_REPLY_ERROR)
        errx(EXIT_FAILURE, "Redis: %s", reply->str);
    return reply;
}

static int session_commit(void *session, const struct record_set *set)
{
    redisReply *reply = request(session, "MSET", set, true);

    if (!reply)
        return -ECONNRESET;
    freeReplyObject(reply);
    return 0;
}

static void session_read(void *opaque, const struct record_set *set)
{
    const struct session *session = opaque;
    redisReply *reply = request(session, "MGET", set, false);

    if (!reply)
        errx(EXIT_FAILURE, "Redis: %s", session->connection->errstr);
    for (size_t i = 0; i < set->count; i++)
        engine_deliver(set, i, reply->element[i]->str, reply->element[i]->len);
    freeReplyObject(reply);
}

const struct engine engine_redis = {
    .name = "redis",
    .open = session_open,
    .close = session_close,
    .commit = session_commit,
    .read = session_read,
};
