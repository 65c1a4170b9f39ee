/* Applying a batch. One that fits in an ioctl is sent as one; a larger one streams through a
 * handle's buffer. */
#include "lib/encoding.h"

struct application {
    struct lapsefs *store;
    struct lapsefs_op *ops;
    size_t count;
    unsigned flags;
    uint64_t size;
    uint64_t commit;
};

static int apply_whole(int fd, struct application *batch, unsigned flags)
{
    unsigned char bytes[LAPSEFS_IOC_SIZE_MAX];
    struct window window = {bytes, sizeof(bytes), .size = batch->size};
    encoding_put(&window, batch->ops, batch->count, flags);
    int result = handle_call(fd, LAPSEFS_IOC_APPLY(window.used), bytes);
    encoding_get(&window, batch->ops, batch->count, result == 0);
    batch->commit = window.commit;
    return result;
}

static int apply_buffered(int fd, int buffer_fd, struct application *batch, unsigned flags)
{
    struct handle_chunk chunk;
    struct window window = {chunk.bytes, sizeof(chunk.bytes), .size = batch->size, .chunk = &chunk,
                            .buffer_fd = buffer_fd};
    encoding_put(&window, batch->ops, batch->count, flags);
    if (window.error == 0)
        encoding_flush(&window);
    if (window.error < 0)
        return window.error;

    int result = handle_call(fd, LAPSEFS_IOC_APPLY_BUFFER, &chunk.header.id);
    encoding_get(&window, batch->ops, batch->count, result == 0);
    batch->commit = window.commit;
    /* It committed but its results are lost: any other error would say that nothing changed. */
    return result == 0 && window.error < 0 ? -EIO : result;
}

static int apply_through(int fd, struct application *batch, unsigned flags)
{
    if (batch->size <= LAPSEFS_IOC_SIZE_MAX)
        return apply_whole(fd, batch, flags);

    /* A handle has one buffer, and other threads and processes may share the store's. */
    int buffer_fd = handle_open(batch->store->fd, ".");
    if (buffer_fd < 0)
        return buffer_fd;
    int result = apply_buffered(fd, buffer_fd, batch, flags);
    (void)close(buffer_fd);
    return result;
}

/* Asking about the mount costs a request, so it waits until a batch has met a symbolic link. The
 * first release's daemon does not know the flag, and says EINVAL. */
static int apply_as_mounted(int fd, struct application *batch)
{
    struct lapsefs *store = batch->store;
    if (!atomic_load(&store->follows)) {
        int result = apply_through(fd, batch, batch->flags | LAPSEFS_NOFOLLOW);
        if ((result != -ELOOP && result != -EINVAL) || !handle_follows_links(store->fd))
            return result;
        atomic_store(&store->follows, true);
        encoding_cancel_all(batch->ops, batch->count);
    }
    return apply_through(fd, batch, batch->flags);
}

static int apply(struct application *batch)
{
    struct measure measure;
    int result = encoding_measure(batch->ops, batch->count, batch->flags, &measure);
    if (result < 0)
        return result;
    int fd = measure.first_change ? handle_writer(batch->store) : batch->store->fd;
    if (fd < 0 && measure.first_change)
        measure.first_change->result = fd;
    if (fd < 0)
        return fd;
    batch->size = measure.size;
    handle_write_back(fd);
    result = apply_as_mounted(fd, batch);
    if (result != -ENODATA)
        return result;

    /* The daemon cannot see this process's umask. Opening a writer has the kernel tell it. */
    encoding_cancel_all(batch->ops, batch->count);
    fd = handle_open_writer(batch->store, 0);
    if (fd < 0)
        return fd;
    result = apply_as_mounted(fd, batch);
    (void)close(fd);
    return result;
}

int lapsefs_apply(struct lapsefs *store, struct lapsefs_op *ops, size_t count, unsigned flags)
{
    return apply(&(struct application){store, ops, count, .flags = flags});
}

int lapsefs_apply_outcome(struct lapsefs *store, struct lapsefs_op *ops, size_t count,
                          unsigned flags, struct lapsefs_outcome *out)
{
    struct application batch = {store, ops, count, .flags = flags};
    int result = apply(&batch);
    out->commit = result == 0 ? batch.commit : 0;
    out->conflict[0] = '\0';
    return result;
}
