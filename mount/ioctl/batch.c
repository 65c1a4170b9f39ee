/* Batches, and the queues and buffers that carry them when one ioctl does not. */
#include "mount/ioctl/ioctl.h"

#include "fs/batch.h"
#include "mount/queue/queues.h"
#include "mount/upcall/unwritten.h"

#include <errno.h>

static int run_joined(struct upcall *upcall, struct fs_call *call, const struct batch *batch,
                      uint8_t *reply)
{
    struct view *view = upcall_view(upcall);
    if (!view->open)
        return -E_TXN_OVER;
    view_fill_call(view, call);
    upcall_hold_view(upcall, view);

    int rc = txn_step_begin(view->txn, &upcall->request.retry, 0);
    if (rc == 0)
        rc = batch_run(call, upcall->target.ino, batch, reply);
    if (rc == 0)
        rc = gate_enter_step(&upcall->server->cache, &view->tree.invals, view->txn,
                             upcall->request.id, &upcall->gate);
    if (rc == 0)
        rc = upcall_announce_step(upcall, view, &upcall->view_ticket);
    rc = txn_step_end(view->txn, rc);
    if (rc == 0)
        gate_note_installed(&upcall->gate);
    return rc;
}

/* A joined batch must see what was written through mmap, and its own writes must not be overwritten
 * by those pages later. */
static int gather(struct upcall *upcall, const struct batch *batch)
{
    struct view *view = upcall_view(upcall);
    return view && view->open && batch->count > 0 ? ioctl_gather(upcall, view) : 0;
}

static int stated_umask(const struct upcall *upcall)
{
    const bool has_one = ioctl_may_write(upcall) && (upcall->file.fh & HIDDEN_WRITER_HAS_UMASK);
    return has_one ? (int)(upcall->file.fh & ACCESSPERMS) : -1;
}

/* `reply` has room for a copy of the batch. */
static int apply(struct upcall *upcall, const uint8_t *bytes, size_t size, uint8_t *reply)
{
    struct batch batch;
    memcpy(reply, bytes, size);
    int rc = batch_parse(bytes, size, &batch);
    if (rc == 0 && batch.changes && !(batch.flags & LAPSEFS_READ_ONLY) && !ioctl_may_write(upcall))
        rc = -EBADF;
    if (rc == 0)
        rc = gather(upcall, &batch);
    struct server *server = upcall->server;
    struct fs_call call = request_call(&upcall->request, NULL);
    if (rc == 0 && !upcall_view(upcall))
        rc = mounts_covered(&server->mounts, &server->fs, upcall->request.who.pid,
                            &call.mount_points);
    /* An open writer keeps the mount from becoming read-only, but a queue's may have been closed.
     */
    if (rc == 0 && !upcall->req && batch.changes && server->mounts.is_read_only)
        rc = -EROFS;
    if (rc < 0)
        return rc;

    struct caller caller;
    caller_init(&caller, upcall->request.who.pid, upcall->request.who.uid);
    caller.stated_umask = stated_umask(upcall);
    if (!call.identity) /* a queue has its own */
        call.identity = &caller.identity;
    call.trail = batch.changes ? cache_hints(&server->cache) : NULL;
    rc = upcall_view(upcall) ? run_joined(upcall, &call, &batch, reply)
                             : request_apply(&upcall->request, &call, &batch, reply);
    caller_destroy(&caller);
    return rc;
}

int ioctl_apply(struct upcall *upcall)
{
    return apply(upcall, upcall->request.op.data, upcall->request.op.size,
                 upcall->request.answer.bytes.bytes);
}

static int apply_queued(struct upcall *upcall)
{
    const int rc = unwritten_await_earlier(upcall);
    return rc < 0 ? rc
                  : apply(upcall, upcall->request.op.data, upcall->request.op.size,
                          upcall->queued_reply);
}

int ioctl_queue(struct upcall *upcall)
{
    const struct queue_source source = {upcall, stated_umask(upcall), apply_queued};
    return queues_open(upcall->server->queues, &source,
                       IOCTL_ARGUMENT(upcall, struct lapsefs_ioc_queue));
}

int ioctl_apply_buffer(struct upcall *upcall)
{
    struct handle *handle = handle_find(&upcall->server->views, *IOCTL_ARGUMENT(upcall, uint64_t));
    if (!handle || handle->buffer_uid != upcall->request.who.uid || handle->buffer.size == 0)
        return -EINVAL;
    struct buffer reply = {0};
    int rc = buffer_reserve(&reply, handle->buffer.size);
    if (rc < 0)
        return rc;
    reply.size = handle->buffer.size;
    rc = apply(upcall, handle->buffer.bytes, reply.size, reply.bytes);
    if (rc != -E_WAIT)
        handle_set_buffer(&upcall->server->views, handle, &reply, upcall->request.who.uid);
    buffer_free(&reply);
    return rc;
}

static int open_buffer(const struct upcall *upcall, struct handle **handle)
{
    struct lapsefs_ioc_buffer *header = IOCTL_ARGUMENT(upcall, struct lapsefs_ioc_buffer);
    *handle = ioctl_handle(upcall);
    if (!*handle)
        return -EBADF;
    header->id = (*handle)->id;
    return header->length > upcall->request.op.size - sizeof(*header) ? -EINVAL : 0;
}

int ioctl_buffer_put(struct upcall *upcall)
{
    struct server *server = upcall->server;
    const struct lapsefs_ioc_buffer *header = IOCTL_ARGUMENT(upcall, struct lapsefs_ioc_buffer);
    struct handle *handle;
    int rc = open_buffer(upcall, &handle);
    if (rc < 0)
        return rc;
    if (header->offset == 0)
        handle_set_buffer(&server->views, handle, &(struct buffer){0}, upcall->request.who.uid);
    if (header->offset != handle->buffer.size || handle->buffer_uid != upcall->request.who.uid)
        return -EINVAL;
    if (server->views.buffer_bytes + header->length > server->options.settings.memory_bytes / 2)
        return -ENOMEM;
    rc = buffer_append(&handle->buffer, header + 1, (size_t)header->length);
    if (rc == 0)
        server->views.buffer_bytes += header->length;
    upcall->request.answer.bytes.size = sizeof(*header);
    return rc;
}

int ioctl_buffer_get(struct upcall *upcall)
{
    struct lapsefs_ioc_buffer *header = IOCTL_ARGUMENT(upcall, struct lapsefs_ioc_buffer);
    struct handle *handle;
    const int rc = open_buffer(upcall, &handle);
    if (rc < 0)
        return rc;
    const size_t size = handle->buffer_uid == upcall->request.who.uid ? handle->buffer.size : 0;
    header->length = min_u64(header->length, excess_u64(size, header->offset));
    if (header->length > 0)
        memcpy(header + 1, handle->buffer.bytes + header->offset, (size_t)header->length);
    upcall->request.answer.bytes.size = sizeof(*header) + (size_t)header->length;
    return 0;
}
