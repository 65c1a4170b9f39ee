#include "mount/unwritten.h"

#include <errno.h>

bool unwritten_may_fill(const struct server *server, uint64_t node, const struct inode *inode)
{
    return S_ISREG(inode->mode) && inode->blocks == 0 && inode->size > 0 &&
           (nodes_flags(&server->nodes, node) & NODE_WAS_READ);
}

int unwritten_fetch(struct request *request, uint64_t from, uint64_t to)
{
    assert(from < to);
    const struct inode_notice notice = {
        .node = request->node, .offset = (int64_t)from, .length = (int64_t)(to - from)};
    const int rc =
        lane_send_apart(request->server, request_lane(request), &notice, &request->apart_ticket);
    return rc < 0 ? rc : request_await_lane(request, request_lane(request));
}

bool unwritten_is_fetching(const struct request *request)
{
    return lane_apart_job(request_lane(request), request->apart_ticket) != NULL;
}

bool unwritten_comes_first(const struct request *request)
{
    struct server *server = request->server;
    if (!server->mapped.may_be_parked)
        return false;
    const struct request *other;
    TAILQ_FOREACH(other, &server->parked, link) {
        if (other == request)
            return false;
        if (other->file.writepage && !other->target.view && !other->done)
            return true;
    }
    server->mapped.may_be_parked = false;
    return false;
}

void unwritten_answered(const struct request *request)
{
    if (request->file.writepage)
        waits_wake(request_waits(request), WAIT_KERNEL, wait_subject(&request->server->mapped));
}
