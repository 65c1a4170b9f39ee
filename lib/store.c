/* Opening a store, and the requests that concern it as a whole. */
#include "lib/handle.h"

#include <stdlib.h>
#include <string.h>

int lapsefs_open(const char *dir, struct lapsefs **out)
{
    return lapsefs_openat(AT_FDCWD, dir, out);
}

static int identify(struct lapsefs *store)
{
    struct lapsefs_ioc_info info;
    int result = lapsefs_info(store, &info);
    /* Other file systems have several ways to say that they do not know a request. */
    if (result == -EINVAL || result == -ENOSYS || result == -EOPNOTSUPP)
        return -ENOTTY;
    return result == 0 && info.abi_version == 0 ? -ENOTTY : result;
}

int lapsefs_openat(int dirfd, const char *dir, struct lapsefs **out)
{
    *out = NULL;
    int fd = handle_open(dirfd, dir);
    if (fd < 0)
        return fd;
    struct lapsefs *store = malloc(sizeof(*store));
    if (!store) {
        (void)close(fd);
        return -ENOMEM;
    }
    store->fd = fd;
    atomic_init(&store->writer_fd, -1);
    atomic_init(&store->follows, false);

    int result = identify(store);
    if (result < 0)
        lapsefs_close(store);
    else
        *out = store;
    return result;
}

void lapsefs_close(struct lapsefs *store)
{
    if (!store)
        return;
    int writer_fd = atomic_load(&store->writer_fd);
    if (writer_fd >= 0)
        (void)close(writer_fd);
    (void)close(store->fd);
    free(store);
}

int lapsefs_info(struct lapsefs *store, struct lapsefs_ioc_info *out)
{
    *out = (struct lapsefs_ioc_info){0};
    return handle_call(store->fd, LAPSEFS_IOC_INFO, out);
}

int lapsefs_sync(struct lapsefs *store)
{
    return handle_call(store->fd, LAPSEFS_IOC_SYNC, NULL);
}

int lapsefs_checkpoint(struct lapsefs *store)
{
    return handle_call(store->fd, LAPSEFS_IOC_CHECKPOINT, NULL);
}

int lapsefs_grow(struct lapsefs *store, uint64_t *bytes)
{
    int fd = handle_writer(store);
    return fd < 0 ? fd : handle_call(fd, LAPSEFS_IOC_GROW, bytes);
}

int lapsefs_upgrade(struct lapsefs *store, struct lapsefs_ioc_upgrade *outcome)
{
    *outcome = (struct lapsefs_ioc_upgrade){.reserved = 0};
    int fd = handle_writer(store);
    return fd < 0 ? fd : handle_call(fd, LAPSEFS_IOC_UPGRADE, outcome);
}

int lapsefs_scrub(struct lapsefs *store, struct lapsefs_ioc_scrub *scrub)
{
    int fd = handle_writer(store);
    return fd < 0 ? fd : handle_call(fd, LAPSEFS_IOC_SCRUB, scrub);
}

int lapsefs_abort_id(struct lapsefs *store, uint64_t id)
{
    return handle_call(store->fd, LAPSEFS_IOC_ABORT, &id);
}

int lapsefs_wait(struct lapsefs *store, uint64_t commit, uint32_t timeout_ms)
{
    struct lapsefs_ioc_wait wait = {.commit = commit, .timeout_ms = timeout_ms};
    return handle_call(store->fd, LAPSEFS_IOC_WAIT, &wait);
}

int lapsefs_cluster_order(struct lapsefs *store, enum lapsefs_order order, const char *address)
{
    struct lapsefs_ioc_order request = {.order = order};
    size_t length = address ? strlen(address) : 0;
    if (length >= sizeof(request.address))
        return -ENOENT;
    if (address)
        memcpy(request.address, address, length + 1);
    int fd = handle_writer(store);
    return fd < 0 ? fd : handle_call(fd, LAPSEFS_IOC_ORDER, &request);
}
