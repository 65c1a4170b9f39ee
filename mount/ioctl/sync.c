/* The ioctls that do nothing but wait. */
#include "mount/ioctl/ioctl.h"

#include "mount/upcall/durability.h"

#include <errno.h>

int ioctl_sync(struct upcall *upcall)
{
    struct engine *engine = &upcall->server->fs.engine;
    if (engine_is_shut_down(engine))
        return -ESHUTDOWN;
    /* Unlike fsync, it waits for parity too. A failure counts only if it has cost a commit. */
    if (wal_flush(&engine->wal, &upcall->request.retry.checkpoint_goal) == -E_WAIT)
        return -E_WAIT;
    return durability_sync(upcall, engine->own_seq);
}

int ioctl_wait(struct upcall *upcall)
{
    struct server *server = upcall->server;
    struct engine *engine = &server->fs.engine;
    struct cluster *cluster = server->cluster;
    const struct lapsefs_ioc_wait *wait = IOCTL_ARGUMENT(upcall, struct lapsefs_ioc_wait);
    if (wait->reserved != 0)
        return -EINVAL;
    if (engine_durable_number(engine) >= wait->commit && (!cluster || cluster->complete)) {
        upcall->tree_ticket = inval_flush(&server->cache, &server->cache.invals);
        return cluster && cluster->is_lost(cluster, wait->commit) ? -E_ROLLED_BACK : 0;
    }
    uint64_t *deadline = &upcall->request.retry.lock_deadline_ns; /* which makes it interruptible */
    if (*deadline == 0)
        *deadline =
            engine_now_ns(engine) +
            (wait->timeout_ms ? wait->timeout_ms : engine->settings.lock_timeout_ms) * NS_PER_MS;
    if (server->stopping || engine_now_ns(engine) >= *deadline)
        return server->stopping ? -ENOTCONN : -ETIMEDOUT;
    wal_want(&engine->wal);
    (void)wait_until(upcall_waits(upcall), *deadline);
    /* A commit that is yet to be made is at least the next. */
    return cluster ? wait_for(upcall_waits(upcall), WAIT_CLUSTER, 0)
                   : wait_for(upcall_waits(upcall), WAIT_DURABLE, engine_durable_seq(engine) + 1);
}
