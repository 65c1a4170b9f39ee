/* lapsefs through its library: a record is the start of a file. */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <lapsefs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/util.h"
#include "bench/commit/engine.h"
#include "bench/common/program.h"

struct session {
    const struct workload *workload;
    uint32_t client;
    struct lapsefs *store;
    bool unsynced;

    /* Of a queue: each client's operations lie apart. */
    struct lapsefs_queue *queue;
    struct lapsefs_done *done;

    /* The batch being built. */
    size_t count;
    struct lapsefs_op *ops;
    struct workload_path *paths;
};

static void require(int result, const char *action, const struct workload *workload)
{
    if (result < 0)
        errx(EXIT_FAILURE, "cannot %s %s: %s", action, workload->path, strerror(-result));
}

static void *session_open(const struct workload *workload, uint32_t client)
{
    struct session *session = program_allocate(1, sizeof(*session));
    /* Each record may bring one more operation: its directory, or a counter. */
    const size_t capacity =
        2 * (size_t)max_u64(workload->writes * (client == 0 ? workload->clients : 1),
                            WORKLOAD_BULK_RECORDS);

    session->workload = workload;
    session->client = client;
    session->ops = calloc(capacity, sizeof(*session->ops));
    session->paths = calloc(capacity, sizeof(*session->paths));
    if (!session->ops || !session->paths)
        err(EXIT_FAILURE, "cannot hold a batch of %zu operations", capacity);
    require(lapsefs_open(workload->path, &session->store), "open the store at", workload);
    return session;
}

static void session_close(void *opaque)
{
    struct session *session = opaque;

    if (session->unsynced)
        require(lapsefs_sync(session->store), "sync", session->workload);
    lapsefs_queue_close(session->queue);
    free(session->done);
    lapsefs_close(session->store);
    free(session->ops);
    free(session->paths);
    free(session);
}

static struct lapsefs_op *add_op(struct session *session, enum lapsefs_opcode code,
                                 struct workload_path path, void *data, size_t length)
{
    const size_t index = session->count++;

    session->paths[index] = path;
    session->ops[index] = (struct lapsefs_op){
        .code = code, .path = session->paths[index].text, .data = data, .length = length};
    return &session->ops[index];
}

static void add_records(struct session *session, enum lapsefs_opcode code,
                        const struct record_set *set, size_t length)
{
    for (size_t i = 0; i < set->count; i++)
        add_op(session, code, workload_file(session->workload, set->keys[i]),
               record_set_value(set, i), length);
}

static int apply(struct session *session, unsigned flags)
{
    const int result = lapsefs_apply(session->store, session->ops, session->count, flags);

    session->count = 0;
    return result;
}

static int batch_create(void *opaque, const struct record_set *set)
{
    struct session *session = opaque;
    const struct workload *workload = session->workload;

    for (size_t i = 0; i < set->count; i++) {
        if (set->keys[i] % workload->per_directory == 0)
            add_op(session, LAPSEFS_OP_MKDIR, workload_directory(workload, set->keys[i]), NULL, 0);
    }
    add_records(session, LAPSEFS_OP_PUT, set, set->stride);
    session->unsynced = true;
    return apply(session, LAPSEFS_NOSYNC);
}

static void batch_read(void *opaque, const struct record_set *set)
{
    struct session *session = opaque;

    add_records(session, LAPSEFS_OP_READ, set, set->size);
    require(apply(session, LAPSEFS_READ_ONLY), "read records from", session->workload);
    for (size_t i = 0; i < set->count; i++) {
        if (session->ops[i].result != (int64_t)set->size)
            errx(EXIT_FAILURE, "lost data: %s is too short", session->paths[i].text);
    }
}

static int batch_commit(void *session, const struct record_set *set)
{
    add_records(session, LAPSEFS_OP_WRITE, set, set->size);
    return apply(session, 0);
}

static int commit_with_counter(struct session *session, const struct record_set *set,
                               uint32_t counter)
{
    struct workload_path path;
    int64_t one = 1;

    snprintf(path.text, sizeof(path.text), "counter%u", counter);
    add_op(session, LAPSEFS_OP_ADD, path, &one, sizeof(one))->flags = LAPSEFS_OPF_CREATE;
    return batch_commit(session, set);
}

static int shared_counter_commit(void *session, const struct record_set *set)
{
    return commit_with_counter(session, set, 0);
}

static int own_counter_commit(void *opaque, const struct record_set *set)
{
    struct session *session = opaque;

    return commit_with_counter(session, set, session->client);
}

static void *queue_open(const struct workload *workload, uint32_t client)
{
    struct session *session = session_open(workload, client);

    session->done = program_allocate((size_t)workload->clients, sizeof(*session->done));
    require(lapsefs_queue_open(session->store, (unsigned)workload->clients, &session->queue),
            "open a queue on", workload);
    return session;
}

static void queue_submit(void *opaque, uint32_t client, const struct record_set *set)
{
    struct session *session = opaque;
    struct lapsefs_op *ops = &session->ops[client * set->count];

    session->count = client * set->count;
    add_records(session, LAPSEFS_OP_WRITE, set, set->size);
    session->count = 0;
    require(lapsefs_queue_submit(session->queue, ops, set->count, 0, ops), "submit a batch to",
            session->workload);
}

static size_t queue_reap(void *opaque, struct acknowledgement *done)
{
    struct session *session = opaque;
    const struct workload *workload = session->workload;
    const int count =
        lapsefs_queue_reap(session->queue, session->done, (size_t)workload->clients, -1);

    require(count, "reap a batch from", workload);
    for (int i = 0; i < count; i++) {
        const size_t first = (size_t)((struct lapsefs_op *)session->done[i].tag - session->ops);
        done[i] =
            (struct acknowledgement){(uint32_t)(first / workload->writes), session->done[i].result};
    }
    return (size_t)count;
}

static int write_file(int directory, const char *path, const void *data, size_t size)
{
    const int fd = openat(directory, path, O_WRONLY);

    if (fd < 0)
        return -errno;

    const ssize_t written = write(fd, data, size);
    const int result = written < 0 ? -errno : (size_t)written == size ? 0 : -EIO;

    return close(fd) < 0 && result == 0 ? -errno : result;
}

static int attempt_transaction(struct session *session, const struct record_set *set)
{
    struct lapsefs_txn *txn;
    int result = lapsefs_begin(session->store, 0, &txn);

    if (result < 0)
        return result;
    for (size_t i = 0; i < set->count && result == 0; i++) {
        const struct workload_path path = workload_file(session->workload, set->keys[i]);
        result = write_file(lapsefs_txn_dirfd(txn), path.text, record_set_value(set, i), set->size);
    }
    if (result == 0)
        return lapsefs_commit(txn);
    lapsefs_abort(txn);
    return result;
}

static int interactive_commit(void *session, const struct record_set *set)
{
    int result;

    do
        result = attempt_transaction(session, set);
    while (result == -EAGAIN);
    return result;
}

#define LAPSEFS_ENGINE(engine_name, commit_function)                            \
    {                                                                           \
        .name = (engine_name), .open = session_open, .close = session_close,    \
        .commit = (commit_function), .create = batch_create, .read = batch_read \
    }

const struct engine engine_batch = LAPSEFS_ENGINE("batch", batch_commit);
const struct engine engine_shared_counter = LAPSEFS_ENGINE("shared-counter", shared_counter_commit);
const struct engine engine_own_counter = LAPSEFS_ENGINE("own-counter", own_counter_commit);
const struct engine engine_interactive = LAPSEFS_ENGINE("interactive", interactive_commit);
const struct engine engine_queue = {
    .name = "queue",
    .shared = true,
    .open = queue_open,
    .close = session_close,
    .commit = batch_commit,
    .submit = queue_submit,
    .reap = queue_reap,
    .create = batch_create,
    .read = batch_read,
};
