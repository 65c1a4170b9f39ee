#include "mount/upcall/unwritten.h"

#include <errno.h>

bool unwritten_may_fill(const struct server *server, uint64_t node, const struct inode *inode)
{
    return S_ISREG(inode->mode) && inode->blocks == 0 && inode->size > 0 &&
           (nodes_flags(&server->cache.nodes, node) & NODE_WAS_READ);
}

int unwritten_fetch(struct upcall *upcall, uint64_t from, uint64_t to)
{
    assert(from < to);
    const struct inode_notice notice = {
        .node = upcall->node, .offset = (int64_t)from, .length = (int64_t)(to - from)};
    const int rc = inval_send_apart(&upcall->server->cache, upcall_invals(upcall), &notice,
                                    &upcall->apart_ticket);
    return rc < 0 ? rc : upcall_await_invals(upcall, upcall_invals(upcall));
}

bool unwritten_is_fetching(const struct upcall *upcall)
{
    return inval_apart_job(upcall_invals(upcall), upcall->apart_ticket) != NULL;
}

int unwritten_await_earlier(const struct upcall *upcall)
{
    struct server *server = upcall->server;
    if (!server->cache.mapped.may_be_parked)
        return 0;
    struct request *request;
    TAILQ_FOREACH(request, &server->requests.waiting, by_arrival) {
        const struct upcall *other =
            request->maker->attempt == upcall->request.maker->attempt ? upcall_of(request) : NULL;
        if (other == upcall)
            return 0;
        if (other && other->file.writepage && !other->target.tree && !request->is_done)
            return wait_for(upcall_waits(upcall), WAIT_KERNEL, wait_subject(&server->cache.mapped));
    }
    server->cache.mapped.may_be_parked = false;
    return 0;
}

void unwritten_answered(const struct upcall *upcall)
{
    waits_wake(upcall_waits(upcall), WAIT_KERNEL, wait_subject(&upcall->server->cache.mapped));
}
