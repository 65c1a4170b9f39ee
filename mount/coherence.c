#include "mount/state.h"

#include "mount/relink.h"

#include <errno.h>

enum {
    ATTEMPTS_MAX = 500,
};

int lane_reserve(struct lane *lane)
{
    if (!lane->next)
        lane->next = job_new(lane);
    return lane->next ? buffer_reserve(&lane->next->inodes, sizeof(struct inode_notice)) : -ENOMEM;
}

void lane_queue_inode(struct server *server, struct lane *lane, const struct inode_notice *notice)
{
    const bool whole = notice->offset == 0 && notice->length == 0;
    (void)buffer_append(&lane->next->inodes, notice, sizeof(*notice));
    nodes_mark(&server->nodes, notice->node, 0, NODE_HAS_ATTRS | (whole ? NODE_HAS_PAGES : 0));
}

int lane_drop_inode(struct server *server, struct lane *lane, struct inode_notice notice)
{
    const bool resizes = notice.refresh && nodes_knows(&server->nodes, notice.node);
    struct sizes *sizes = resizes ? nodes_ensure_sizes(server, notice.node) : NULL;
    if (lane_reserve(lane) < 0 || (resizes && !sizes))
        return -ENOMEM;
    lane_queue_inode(server, lane, &notice);
    if (sizes)
        sizes_note_lost(sizes, lane, (struct size_range){0, UINT64_MAX});
    return 0;
}

int lane_drop_name(struct lane *lane, uint64_t dir_node, struct name name)
{
    const int rc = lane_reserve(lane);
    return rc < 0 ? rc : job_add_name(lane->next, dir_node, name, NAME_DROP);
}

int lane_drop_name_too(struct lane *lane, uint64_t dir_node, struct name name)
{
    assert(lane->running);
    if (!lane->follow_up)
        lane->follow_up = job_new(lane);
    return lane->follow_up ? job_add_name(lane->follow_up, dir_node, name, NAME_DROP) : -ENOMEM;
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

static void start(struct server *server, struct lane *lane, struct job *job)
{
    job->committer = lane->view ? (pid_t)lane->view->pid : lane->committer;
    if (lane->view)
        lane->view->references++;
    server->lanes_busy++;
    notifier_send(server->notifier, job);
}

uint64_t lane_flush(struct server *server, struct lane *lane)
{
    if (!lane->next || job_is_empty(lane->next))
        return lane->started;
    if (lane->running)
        return lane->started + 1;
    lane->running = lane->next;
    lane->next = NULL;
    start(server, lane, lane->running);
    return ++lane->started;
}

int lane_send_apart(struct server *server, struct lane *lane, const struct inode_notice *notice,
                    uint64_t *ticket)
{
    assert(!notice->replays && !notice->shrinks && !notice->refresh);
    struct job *job = job_new(lane);
    const bool made = job && buffer_append(&job->inodes, notice, sizeof(*notice)) == 0;
    struct idmap_slot *slot = made ? idmap_ensure(&lane->apart, lane->started_apart + 1) : NULL;
    if (!slot) {
        job_free(job);
        return -ENOMEM;
    }
    slot->pointer = job;
    *ticket = job->apart = ++lane->started_apart;
    start(server, lane, job);
    return 0;
}

void lane_destroy(struct lane *lane)
{
    assert(!lane->running && lane->apart.count == 0);
    idmap_free(&lane->apart);
    job_free(lane->next);
}

void coherence_free_pages(struct server *server, uint64_t node, uint64_t offset, uint64_t length)
{
    const struct inode_notice notice = {
        .node = node, .offset = (int64_t)offset, .length = (int64_t)length};
    if (lane_reserve(&server->thrift) < 0)
        return;
    (void)buffer_append(&server->thrift.next->inodes, &notice, sizeof(notice));
    lane_flush(server, &server->thrift);
}

/* The last page is gone, so any answer may now raise the size, and a plain notice does. If the file
 * has changed again, this notice's size may be too large, so the true one is put in place. */
static void give_up_replay(struct sizes *sizes, struct inode_notice *notice)
{
    if (sizes)
        sizes_raise(sizes, notice->size);
    if (notice->offset < 0 || (uint64_t)notice->offset > notice->old_size)
        notice->offset = (int64_t)notice->old_size;
    notice->length = 0;
    notice->refresh |= notice->replay_error == -E_BYTES_CHANGED;
    notice->replays = false;
    notice->replay_error = 0;
}

/* Returns whether the notice must be sent again.
 *
 * The kernel does not have a node that it has been told of if it is about to forget it, or if the
 * answer is still on its way in, with attributes from before the change. */
static bool take_outcome(const struct server *server, const struct job *job,
                         struct inode_notice *notice)
{
    struct sizes *sizes = nodes_sizes(&server->nodes, notice->node);
    const bool again = notice->unknown || notice->replay_error != 0;
    if (sizes && notice->unrefreshed && notice->size == 0)
        sizes->in_doubt = true;
    if (notice->replay_error != 0)
        give_up_replay(sizes, notice);
    return again && !server->stopping && job->attempts < ATTEMPTS_MAX &&
           nodes_knows(&server->nodes, notice->node);
}

static void keep_unfinished(const struct server *server, struct job *job)
{
    struct inode_notice *notices = BUFFER_ITEMS(&job->inodes, struct inode_notice);
    size_t kept = 0;
    for (size_t i = 0; i < BUFFER_COUNT(&job->inodes, struct inode_notice); i++) {
        if (take_outcome(server, job, &notices[i]))
            notices[kept++] = notices[i];
    }
    job->inodes.size = kept * sizeof(*notices);
}

/* Returns whether the lane's running job is over. If not, the rest of it has been sent. */
static bool conclude(struct server *server, struct lane *lane)
{
    struct job *job = lane->running;
    keep_unfinished(server, job);
    buffer_free(&job->names);
    if (lane->follow_up) {
        job->names = lane->follow_up->names;
        lane->follow_up->names = (struct buffer){0};
        job_free(lane->follow_up);
        lane->follow_up = NULL;
    }
    if (!job_is_empty(job)) {
        notifier_send(server->notifier, job);
        return false;
    }
    if (lane->next)
        relink_carry_over(&job->relinks, &lane->next->relinks);
    lane->running = NULL;
    lane->finished++;
    if (lane == &server->lane)
        mapped_release(&server->mapped, job_is_empty(lane->next) ? UINT64_MAX : lane->finished);
    lane_flush(server, lane);
    return true;
}

void coherence_collect(struct server *server)
{
    for (struct job *job; (job = notifier_collect(server->notifier));) {
        struct lane *lane = job->owner;
        assert(job->apart != 0 || job == lane->running);
        if (job->apart != 0)
            idmap_remove(&lane->apart, job->apart);
        else if (!conclude(server, lane))
            continue;
        job_free(job);
        server->lanes_busy--;
        waits_wake(&server->fs.engine.volume.waits, WAIT_KERNEL, wait_subject(lane));
        view_release(lane->view);
    }
}
