/* Batches, and the buffers that carry those too large for one ioctl. */
#include "mount/ioctl.h"

#include "fs/batch.h"

#include <errno.h>

enum {
    PHASE_ON_PRIMARY = 1 /* of a batch outside any view */
};

static int run_joined(struct request *request, struct fs_call *call, const struct batch *batch,
                      uint8_t *reply)
{
    struct view *view = request->target.view;
    if (!view->open)
        return -E_TXN_OVER;
    view_fill_call(view, call);
    request_hold_view(request, view);

    struct tracker tracker;
    tracker_init(&tracker, request->server, &view->lane);
    int rc = txn_step_begin(view->txn, &request->retry, 0);
    if (rc == 0)
        rc = batch_run(call, request->target.ino, batch, reply);
    rc = run_note_step(request, view, rc);
    if (rc == 0)
        rc = txn_each_change(view->txn, TXN_IN_STEP, changes_observe, &tracker.observer);
    tracker_finish(&tracker);
    request->view_ticket = lane_flush(request->server, &view->lane);
    return txn_step_end(view->txn, rc);
}

/* A batch that only reads can be served by a replica. One that came to the primary stays the
 * primary's, so that it fails rather than be served old data after a wait. */
static bool is_a_read(struct request *request, const struct batch *batch)
{
    if (!request->server->fs.engine.is_replica)
        request->phase = PHASE_ON_PRIMARY;
    return (batch->flags & LAPSEFS_READ_ONLY) ||
           (!batch->changes && request->phase != PHASE_ON_PRIMARY);
}

/* Its tests are not run: here they would judge a state that may be old. */
static int refuse(const struct batch *batch, uint8_t *reply)
{
    const int64_t result = -EROFS;
    if (batch->count > 0)
        memcpy(reply + sizeof(struct lapsefs_ioc_batch) + offsetof(struct lapsefs_ioc_op, result),
               &result, sizeof(result));
    return -EROFS;
}

static int run_alone(struct request *request, struct fs_call *call, const struct batch *batch,
                     uint8_t *reply)
{
    struct engine *engine = &request->server->fs.engine;
    const bool reads = is_a_read(request, batch);
    if (!reads && engine->is_replica)
        return refuse(batch, reply);
    struct txn *txn = txn_begin(engine, TXN_INSTANT | (reads ? TXN_READ_ONLY : 0));
    if (!txn)
        return -ENOMEM;
    call->txn = txn;
    (void)txn_step_begin(txn, &request->retry, 0);
    const int outcome = txn_step_end(txn, batch_run(call, request->target.ino, batch, reply));
    /* A failure tells of what it read, too. So it is committed, though it has left no write. */
    int rc = outcome == -E_WAIT ? outcome
                                : request_commit(request, txn, !(batch->flags & LAPSEFS_NOSYNC));
    if (rc == 0)
        rc = outcome;

    const uint64_t commit =
        engine_number_of(engine, rc == 0 ? txn_outcome(txn).seq : txn_snapshot_seq(txn));
    memcpy(reply + offsetof(struct lapsefs_ioc_batch, commit), &commit, sizeof(commit));
    txn_end(txn);
    call->txn = NULL;
    return rc;
}

/* A joined batch must see what was written through mmap, and its own writes must not be overwritten
 * by those pages later. */
static int gather(struct request *request, const struct batch *batch)
{
    struct view *view = request->target.view;
    return view && view->open && batch->count > 0 ? ioctl_gather(request, view) : 0;
}

/* `reply` has room for a copy of the batch. */
static int apply(struct request *request, const uint8_t *bytes, size_t size, uint8_t *reply)
{
    struct batch batch;
    memcpy(reply, bytes, size);
    int rc = batch_parse(bytes, size, &batch);
    if (rc == 0 && batch.changes && !(batch.flags & LAPSEFS_READ_ONLY) && !ioctl_may_write(request))
        rc = -EBADF;
    if (rc == 0)
        rc = gather(request, &batch);
    struct server *server = request->server;
    struct fs_call call = request_call(request, NULL);
    if (rc == 0 && !request->target.view)
        rc = mounts_covered(&server->mounts, &server->fs, request->pid, &call.mount_points);
    if (rc < 0)
        return rc;

    struct caller caller;
    caller_init(&caller, request->pid, request->uid);
    if (ioctl_may_write(request) && (request->file.fh & HIDDEN_WRITER_HAS_UMASK))
        caller.stated_umask = (int)(request->file.fh & ACCESSPERMS);
    call.identity = &caller.identity;
    rc = (request->target.view ? run_joined : run_alone)(request, &call, &batch, reply);
    caller_destroy(&caller);
    return rc;
}

int ioctl_apply(struct request *request)
{
    return apply(request, request->data, request->size, request->out.bytes);
}

int ioctl_apply_buffer(struct request *request)
{
    struct handle *handle = handle_find(request->server, *IOCTL_ARGUMENT(request, uint64_t));
    if (!handle || handle->buffer_uid != request->uid || handle->buffer.size == 0)
        return -EINVAL;
    struct buffer reply = {0};
    int rc = buffer_reserve(&reply, handle->buffer.size);
    if (rc < 0)
        return rc;
    reply.size = handle->buffer.size;
    rc = apply(request, handle->buffer.bytes, reply.size, reply.bytes);
    if (rc != -E_WAIT)
        handle_set_buffer(request->server, handle, &reply, request->uid);
    buffer_free(&reply);
    return rc;
}

static int open_buffer(const struct request *request, struct handle **handle)
{
    struct lapsefs_ioc_buffer *header = IOCTL_ARGUMENT(request, struct lapsefs_ioc_buffer);
    *handle = ioctl_handle(request);
    if (!*handle)
        return -EBADF;
    header->id = (*handle)->id;
    return header->length > request->size - sizeof(*header) ? -EINVAL : 0;
}

int ioctl_buffer_put(struct request *request)
{
    struct server *server = request->server;
    const struct lapsefs_ioc_buffer *header = IOCTL_ARGUMENT(request, struct lapsefs_ioc_buffer);
    struct handle *handle;
    int rc = open_buffer(request, &handle);
    if (rc < 0)
        return rc;
    if (header->offset == 0)
        handle_set_buffer(server, handle, &(struct buffer){0}, request->uid);
    if (header->offset != handle->buffer.size || handle->buffer_uid != request->uid)
        return -EINVAL;
    if (server->views.buffer_bytes + header->length > server->options.settings.memory_bytes / 2)
        return -ENOMEM;
    rc = buffer_append(&handle->buffer, header + 1, (size_t)header->length);
    if (rc == 0)
        server->views.buffer_bytes += header->length;
    request->out.size = sizeof(*header);
    return rc;
}

int ioctl_buffer_get(struct request *request)
{
    struct lapsefs_ioc_buffer *header = IOCTL_ARGUMENT(request, struct lapsefs_ioc_buffer);
    struct handle *handle;
    const int rc = open_buffer(request, &handle);
    if (rc < 0)
        return rc;
    const size_t size = handle->buffer_uid == request->uid ? handle->buffer.size : 0;
    header->length = min_u64(header->length, excess_u64(size, header->offset));
    if (header->length > 0)
        memcpy(header + 1, handle->buffer.bytes + header->offset, (size_t)header->length);
    request->out.size = sizeof(*header) + (size_t)header->length;
    return 0;
}
