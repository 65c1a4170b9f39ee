#include "mount/state.h"

#include "mount/relink.h"

#include <errno.h>

enum {
    SMALL_FILE_BYTES = 65536, /* loses all its pages, after which it needs no more notices */
    ATTEMPTS_MAX = 500,
};

static int reserve(struct lane *lane)
{
    if (!lane->next)
        lane->next = job_new(lane);
    return lane->next ? buffer_reserve(&lane->next->inodes, sizeof(struct inode_notice)) : -ENOMEM;
}

static void queue_inode(struct server *server, struct lane *lane, const struct inode_notice *notice)
{
    const bool whole = notice->offset == 0 && notice->length == 0;
    (void)buffer_append(&lane->next->inodes, notice, sizeof(*notice));
    nodes_mark(&server->nodes, notice->node, 0, NODE_HAS_ATTRS | (whole ? NODE_HAS_PAGES : 0));
}

int lane_drop_inode(struct server *server, struct lane *lane, struct inode_notice notice)
{
    const int rc = reserve(lane);
    if (rc == 0)
        queue_inode(server, lane, &notice);
    return rc;
}

int lane_drop_name(struct lane *lane, uint64_t dir_node, struct name name)
{
    const int rc = reserve(lane);
    return rc < 0 ? rc : job_add_name(lane->next, dir_node, name);
}

int lane_drop_name_too(struct lane *lane, uint64_t dir_node, struct name name)
{
    assert(lane->running);
    if (!lane->follow_up)
        lane->follow_up = job_new(lane);
    return lane->follow_up ? job_add_name(lane->follow_up, dir_node, name) : -ENOMEM;
}

int lane_follow_rename(struct lane *lane, struct place from, struct place to)
{
    if (job_has_name(lane->next, from.dir, from.name) && lane_drop_name(lane, to.dir, to.name) < 0)
        return -ENOMEM;
    if (!job_has_name(lane->running, from.dir, from.name) &&
        !job_has_name(lane->follow_up, from.dir, from.name))
        return 0;
    return lane_drop_name_too(lane, to.dir, to.name);
}

bool lane_has_old_name(const struct lane *lane, uint64_t ino)
{
    return (lane->next && idmap_find(&lane->next->moved, ino)) ||
           (lane->running && idmap_find(&lane->running->moved, ino));
}

void tracker_finish(struct tracker *tracker)
{
    const uint32_t flags = nodes_flags(&tracker->server->nodes, tracker->node);
    struct inode_notice notice = {.node = tracker->node,
                                  .size = tracker->grown_to,
                                  .last_byte = tracker->last_byte,
                                  .offset = -1,
                                  .refresh = tracker->refresh};
    if (tracker->from < tracker->to && ((flags & NODE_HAS_PAGES) || notice.size > 0)) {
        const bool small = tracker->size <= SMALL_FILE_BYTES;
        notice.offset = small ? 0 : (int64_t)tracker->from;
        notice.length =
            small || tracker->to == UINT64_MAX ? 0 : (int64_t)(tracker->to - tracker->from);
    }
    if (tracker->node != 0 &&
        (notice.offset >= 0 || notice.size > 0 || notice.refresh || (flags & NODE_HAS_ATTRS)))
        queue_inode(tracker->server, tracker->lane, &notice);
    tracker->ino = tracker->node = 0;
}

static int turn_to(struct tracker *tracker, uint64_t ino)
{
    if (tracker->ino == ino)
        return 0;
    tracker_finish(tracker);
    const uint64_t node = nodes_find(&tracker->server->nodes,
                                     &(struct target){.view = tracker->lane->view, .ino = ino});
    if (node != 0 && reserve(tracker->lane) < 0)
        return -ENOMEM;
    tracker->ino = ino;
    tracker->node = node;
    tracker->size = tracker->from = UINT64_MAX;
    tracker->to = tracker->grown_to = 0;
    tracker->last_byte = 0;
    tracker->refresh = false;
    return 0;
}

static void widen(struct tracker *tracker, uint64_t from, uint64_t to)
{
    tracker->from = min_u64(tracker->from, from);
    tracker->to = max_u64(tracker->to, to);
}

static int on_inode(void *context, const struct inode *before, const struct inode *after)
{
    struct tracker *tracker = context;
    if (!before)
        return 0;
    const int rc = turn_to(tracker, before->ino);
    if (rc < 0 || !after)
        return rc;
    tracker->refresh = after->mode != before->mode || after->uid != before->uid ||
                       after->gid != before->gid || after->links != before->links;
    if (!S_ISREG(after->mode))
        return 0;
    tracker->refresh |= after->size < before->size;
    tracker->size = max_u64(before->size, after->size);
    if (after->size > before->size)
        tracker->grown_to = after->size;
    if (after->generation != before->generation)
        widen(tracker, 0, UINT64_MAX);
    else if (after->size != before->size)
        widen(tracker, min_u64(before->size, after->size), UINT64_MAX);
    return 0;
}

static int on_block(void *context, uint64_t ino, uint64_t block, const struct txn_change *change)
{
    struct tracker *tracker = context;
    struct server *server = tracker->server;
    const struct lane *lane = tracker->lane;
    const int rc = turn_to(tracker, ino);
    widen(tracker, block * BLOCK_BYTES, (block + 1) * BLOCK_BYTES);
    const uint64_t last = tracker->grown_to - 1;
    if (change->after && last / BLOCK_BYTES == block && last % BLOCK_BYTES < change->after->size)
        tracker->last_byte = item_value(change->after)[last % BLOCK_BYTES];
    /* The flag is cleared when a notice is queued, before the pages are gone. */
    if (!lane->view && tracker->node != 0 &&
        ((nodes_flags(&server->nodes, ino) & NODE_HAS_PAGES) || lane->running))
        mapped_keep(&server->mapped, ino, block, change->before, lane->started + 1);
    return rc;
}

static int note_new_name(struct server *server, struct lane *lane, uint64_t ino)
{
    const struct relink relink = {
        .node = nodes_find(&server->nodes, &(struct target){.view = lane->view, .ino = ino}),
        .view = lane->view ? lane->view->id : 0,
        .ino = ino};
    if (relink.node == 0)
        return 0;
    const int rc = reserve(lane);
    return rc < 0 ? rc : buffer_append(&lane->next->relinks, &relink, sizeof(relink));
}

static int on_name(void *context, struct place place, uint64_t before, uint64_t after)
{
    struct tracker *tracker = context;
    struct lane *lane = tracker->lane;
    int rc = after ? note_new_name(tracker->server, lane, after) : 0;
    if (rc == 0)
        rc = turn_to(tracker, place.dir);
    if (rc < 0 || tracker->node == 0)
        return rc;
    widen(tracker, 0, UINT64_MAX); /* the cached listing */
    const struct target old = {.view = lane->view, .ino = before};
    if (nodes_find(&tracker->server->nodes, &old) != 0 && !idmap_ensure(&lane->next->moved, before))
        return -ENOMEM;
    return lane_drop_name(lane, tracker->node, place.name);
}

void tracker_init(struct tracker *tracker, struct server *server, struct lane *lane)
{
    *tracker = (struct tracker){
        .observer = {.inode = on_inode, .name = on_name, .block = on_block, .context = tracker},
        .server = server,
        .lane = lane,
    };
}

uint64_t lane_flush(struct server *server, struct lane *lane)
{
    if (job_is_empty(lane->next))
        return lane->started;
    if (lane->running)
        return lane->started + 1;
    lane->running = lane->next;
    lane->next = NULL;
    if (lane->view)
        lane->view->references++;
    server->lanes_busy++;
    notifier_send(server->notifier, lane->running);
    return ++lane->started;
}

void lane_destroy(struct lane *lane)
{
    assert(!lane->running);
    job_free(lane->next);
}

void coherence_free_pages(struct server *server, uint64_t node, uint64_t offset, uint64_t length)
{
    const struct inode_notice notice = {
        .node = node, .offset = (int64_t)offset, .length = (int64_t)length};
    if (reserve(&server->thrift) < 0)
        return;
    (void)buffer_append(&server->thrift.next->inodes, &notice, sizeof(notice));
    lane_flush(server, &server->thrift);
}

/* The kernel does not have a node that it has been told of if it is about to forget it, or if the
 * answer is still on its way in, with attributes from before the change. Those are sent again. */
static void keep_unknown(const struct server *server, struct job *job)
{
    struct inode_notice *notices = BUFFER_ITEMS(&job->inodes, struct inode_notice);
    size_t kept = 0;
    for (size_t i = 0; i < BUFFER_COUNT(&job->inodes, struct inode_notice); i++) {
        if (notices[i].unknown && !server->stopping && job->attempts < ATTEMPTS_MAX &&
            nodes_knows(&server->nodes, notices[i].node))
            notices[kept++] = notices[i];
    }
    job->inodes.size = kept * sizeof(*notices);
}

void coherence_collect(struct server *server)
{
    for (struct job *job; (job = notifier_collect(server->notifier));) {
        struct lane *lane = job->owner;
        keep_unknown(server, job);
        buffer_free(&job->names);
        if (lane->follow_up) {
            job->names = lane->follow_up->names;
            lane->follow_up->names = (struct buffer){0};
            job_free(lane->follow_up);
            lane->follow_up = NULL;
        }
        if (!job_is_empty(job)) {
            notifier_send(server->notifier, job);
            continue;
        }
        if (lane->next)
            relink_carry_over(&job->relinks, &lane->next->relinks);
        job_free(job);
        lane->running = NULL;
        lane->finished++;
        server->lanes_busy--;
        if (lane == &server->lane)
            mapped_release(&server->mapped, job_is_empty(lane->next) ? UINT64_MAX : lane->finished);
        lane_flush(server, lane);
        view_release(lane->view);
        volume_wake(&server->fs.engine.volume);
    }
}
