#include "mount/durability.h"

#include "base/textfile.h"
#include "mount/interrupt.h"
#include "mount/ioctl.h"

#include <errno.h>
#include <stdlib.h>

enum {
    STATUS_BYTES = 1024 /* the thread group is in the first lines */
};

/* A thread, and the last of the commits that it has made in a row. */
struct writer {
    uint64_t seq;
    pid_t thread;
};

void durability_destroy(struct durability *durability)
{
    buffer_free(&durability->writers);
    idmap_free(&durability->losers);
}

/* One thread often writes and another syncs. Gives the thread's own id if it cannot be seen. */
static uint64_t process_of(pid_t thread)
{
    static const char key[] = "\nTgid:";
    char status[STATUS_BYTES];
    const int rc = textfile_read(status, sizeof(status), "/proc/%d/status", thread);
    const char *line = rc == 0 ? strstr(status, key) : NULL;
    return (uint64_t)(line ? strtol(line + strlen(key), NULL, 10) : thread);
}

static void forget_settled(struct buffer *writers, uint64_t settled_seq)
{
    const struct writer *first = BUFFER_ITEMS(writers, struct writer);
    size_t count = 0;
    while (count < BUFFER_COUNT(writers, struct writer) && first[count].seq <= settled_seq)
        count++;
    if (count == 0)
        return;
    writers->size -= count * sizeof(*first);
    memmove(writers->bytes, first + count, writers->size);
}

/* A writer that is unknown, or that there is no memory for, is still told if it syncs first. */
static void note_answered(struct server *server, struct writer writer)
{
    struct buffer *writers = &server->durability.writers;
    server->durability.answered_seq = writer.seq;
    forget_settled(writers, server->fs.engine.ckpt.settled_seq);
    const size_t count = BUFFER_COUNT(writers, struct writer);
    struct writer *last = count > 0 ? &BUFFER_ITEMS(writers, struct writer)[count - 1] : NULL;
    if (last && last->thread == writer.thread)
        *last = writer;
    else if (writer.thread > 0)
        (void)buffer_append(writers, &writer, sizeof(writer));
}

void durability_committed(struct request *request, const struct txn *txn)
{
    struct server *server = request->server;
    const bool changed = txn_outcome(txn).changes > 0;
    const bool reads = txn_is(txn, TXN_READ_ONLY);
    if (!txn_is(txn, TXN_PLAIN | TXN_NOSYNC)) {
        request->needs_seq = txn_outcome(txn).needs_seq;
        if (!changed)
            request->awaiting = reads ? AWAITING_READ : AWAITING_CONFIRMATION;
    } else if (server->cluster && (changed || !(reads || txn_is(txn, TXN_PLAIN)))) {
        note_answered(server, (struct writer){txn_outcome(txn).needs_seq, request->pid});
    }
}

static void fail(struct request *request)
{
    static const int errors[] = {
        [AWAITING_CHANGE] = EIO, [AWAITING_CONFIRMATION] = EROFS, [AWAITING_READ] = E_ROLLED_BACK};
    const bool device_failed = request->server->fs.engine.volume.failure;
    request->result = device_failed ? -EIO : -errors[request->awaiting];
    request->needs_seq = 0;
}

bool durability_is_decided(struct request *request)
{
    struct engine *engine = &request->server->fs.engine;
    const int rc = request->awaiting == AWAITING_READ
                       ? engine_await_read(engine, request->needs_seq)
                       : engine_await(engine, request->needs_seq);
    if (rc == -E_WAIT && interrupt_is_fatal(request)) {
        request->result = -EIO; /* which nobody lives to see, so no loss counts as reported */
        return true;
    }
    if (rc == -EIO)
        fail(request);
    return rc != -E_WAIT;
}

static void note_losers(struct durability *durability, uint64_t seq)
{
    struct writer *writers = BUFFER_ITEMS(&durability->writers, struct writer);
    for (size_t i = 0; i < BUFFER_COUNT(&durability->writers, struct writer); i++) {
        if (writers[i].seq < seq)
            continue;
        (void)idmap_ensure(&durability->losers, process_of(writers[i].thread));
        writers[i].seq = seq - 1;
    }
    durability->answered_seq = seq - 1;
    durability->lost = true;
}

void durability_take_back(struct server *server, uint64_t seq)
{
    if (server->durability.answered_seq >= seq)
        note_losers(&server->durability, seq);
    struct request *request;
    TAILQ_FOREACH(request, &server->parked, link) {
        if (request->done && request->needs_seq >= seq)
            fail(request);
    }
}

/* Whether the caller's process has lost a change. It is told once. */
static bool take_loser(struct idmap *losers, pid_t thread)
{
    const uint64_t process = losers->count > 0 && thread > 0 ? process_of(thread) : 0;
    if (process == 0 || !idmap_find(losers, process))
        return false;
    idmap_remove(losers, process);
    return true;
}

static int sync_store(struct request *request, uint64_t seq)
{
    const struct engine *engine = &request->server->fs.engine;
    struct durability *durability = &request->server->durability;
    const bool lost = take_loser(&durability->losers, request->pid) || durability->lost;
    durability->lost = durability->lost && engine->is_replica;
    if (!lost)
        request->needs_seq = seq;
    return lost ? -EIO : 0;
}

/* In a view there is nothing to do: durability comes with the commit. */
static int attempt_fsync(struct request *request)
{
    const struct view *view = request->target.view;
    if (view)
        return view->open ? txn_error(view->txn) : -E_TXN_OVER;
    struct nodes *nodes = &request->server->nodes;
    const bool lost = nodes_flags(nodes, request->node) & NODE_LOST_CHANGES;
    const struct engine *engine = &request->server->fs.engine;
    if (!engine->is_replica)
        nodes_mark(nodes, request->node, 0, NODE_LOST_CHANGES);
    /* What the caller has read of the file must last too, though another member made it. */
    const int rc =
        sync_store(request, request->server->cluster ? engine->wal.totals.seq : engine->own_seq);
    return lost ? -EIO : rc;
}

static void on_fsync(fuse_req_t req, fuse_ino_t node, int data_only, struct fuse_file_info *file)
{
    (void)data_only;
    (void)file;
    static const struct operation operation = {.attempt = attempt_fsync};
    request_serve(req, &operation, &(struct request){.node = node});
}

void ops_add_durability(struct fuse_lowlevel_ops *ops)
{
    ops->fsync = on_fsync;
    ops->fsyncdir = on_fsync;
}

int ioctl_sync(struct request *request)
{
    return sync_store(request, request->server->fs.engine.own_seq);
}

int ioctl_wait(struct request *request)
{
    struct server *server = request->server;
    struct engine *engine = &server->fs.engine;
    struct cluster *cluster = server->cluster;
    const struct lapsefs_ioc_wait *wait = IOCTL_ARGUMENT(request, struct lapsefs_ioc_wait);
    if (wait->reserved != 0)
        return -EINVAL;
    if (engine_durable_number(engine) >= wait->commit && (!cluster || cluster->whole)) {
        request->tree_ticket = lane_flush(server, &server->lane);
        return cluster && cluster->is_void(cluster, wait->commit) ? -E_ROLLED_BACK : 0;
    }
    uint64_t *deadline = &request->retry.lock_deadline_ns; /* which makes it interruptible */
    if (*deadline == 0)
        *deadline =
            engine->volume.now_ns +
            (wait->timeout_ms ? wait->timeout_ms : engine->settings.lock_timeout_ms) * NS_PER_MS;
    if (server->stopping || engine->volume.now_ns >= *deadline)
        return server->stopping ? -ENOTCONN : -ETIMEDOUT;
    wal_want(&engine->wal);
    (void)wait_until(request_waits(request), *deadline);
    /* A commit that is yet to be made is at least the next. */
    return cluster ? wait_for(request_waits(request), WAIT_CLUSTER, 0)
                   : wait_for(request_waits(request), WAIT_DURABLE, engine->wal.durable_seq + 1);
}
