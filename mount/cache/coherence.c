#include "mount/cache/coherence.h"

#include "mount/cache/relink.h"

#include <errno.h>
#include <stdlib.h>

enum {
    ATTEMPTS_MAX = 500,
};

int inval_reserve(struct inval_queue *invals)
{
    if (!invals->next)
        invals->next = job_new(invals);
    return invals->next ? buffer_reserve(&invals->next->inodes, sizeof(struct inode_notice))
                        : -ENOMEM;
}

void inval_queue_inode(struct cache *cache, struct inval_queue *invals,
                       const struct inode_notice *notice)
{
    assert(invals->next && notice->node != 0);
    assert(invals->next->inodes.capacity - invals->next->inodes.size >= sizeof(*notice));
    const bool whole = notice->offset == 0 && notice->length == 0;
    (void)buffer_append(&invals->next->inodes, notice, sizeof(*notice));
    nodes_mark(&cache->nodes, notice->node, 0, NODE_HAS_ATTRS | (whole ? NODE_HAS_PAGES : 0));
}

int inval_drop_inode(struct cache *cache, struct inval_queue *invals, struct inode_notice notice)
{
    const bool resizes = notice.refresh && nodes_knows(&cache->nodes, notice.node);
    struct sizes *sizes = resizes ? nodes_ensure_sizes(&cache->nodes, notice.node) : NULL;
    if (inval_reserve(invals) < 0 || (resizes && !sizes))
        return -ENOMEM;
    inval_queue_inode(cache, invals, &notice);
    if (sizes)
        sizes_note_lost(sizes, invals, (struct size_range){0, UINT64_MAX});
    return 0;
}

int inval_drop_name(struct inval_queue *invals, uint64_t dir_node, struct name name)
{
    const int rc = inval_reserve(invals);
    return rc < 0 ? rc : job_add_name(invals->next, dir_node, name, NAME_DROP);
}

int inval_drop_name_too(struct inval_queue *invals, uint64_t dir_node, struct name name)
{
    assert(invals->running);
    if (!invals->follow_up)
        invals->follow_up = job_new(invals);
    return invals->follow_up ? job_add_name(invals->follow_up, dir_node, name, NAME_DROP) : -ENOMEM;
}

int inval_follow_rename(struct inval_queue *invals, struct place from, struct place to)
{
    if (job_has_name(invals->next, from.dir, from.name) &&
        inval_drop_name(invals, to.dir, to.name) < 0)
        return -ENOMEM;
    if (!job_has_name(invals->running, from.dir, from.name) &&
        !job_has_name(invals->follow_up, from.dir, from.name))
        return 0;
    invals->running->chases_name = true;
    return inval_drop_name_too(invals, to.dir, to.name);
}

bool inval_has_old_name(const struct inval_queue *invals, uint64_t ino)
{
    return (invals->next && idmap_find(&invals->next->moved, ino)) ||
           (invals->running && idmap_find(&invals->running->moved, ino));
}

bool inval_may_have_tail(const struct cache *cache, const struct inval_queue *invals, uint64_t node)
{
    const struct sizes *sizes = nodes_sizes(&cache->nodes, node);
    return (nodes_flags(&cache->nodes, node) & NODE_HAS_TAIL) ||
           (sizes && !inval_has_sent(invals, sizes->tail_ticket));
}

static void start(struct cache *cache, struct inval_queue *invals, struct job *job)
{
    job->committer = invals->tree ? invals->tree->owner : invals->committer;
    view_tree_hold(invals->tree);
    cache->busy++;
    notifier_send(cache->notifier, job);
}

uint64_t inval_flush(struct cache *cache, struct inval_queue *invals)
{
    if (!invals->next || job_is_empty(invals->next))
        return invals->started;
    if (invals->running)
        return invals->started + 1;
    invals->running = invals->next;
    invals->next = NULL;
    invals->running->announces =
        invals->running->names.size == 0 && invals->running->inodes.size == 0;
    start(cache, invals, invals->running);
    return ++invals->started;
}

static int start_apart(struct cache *cache, struct inval_queue *invals,
                       const struct inode_notice *notice, const uint8_t *bytes, size_t count,
                       uint64_t *ticket)
{
    struct job *job = job_new(invals);
    const bool made = job && buffer_append(&job->inodes, notice, sizeof(*notice)) == 0 &&
                      (count == 0 || buffer_append(&job->tails, bytes, count) == 0);
    struct idmap_slot *slot = made ? idmap_ensure(&invals->apart, invals->started_apart + 1) : NULL;
    if (!slot) {
        job_free(job);
        return -ENOMEM;
    }
    slot->pointer = job;
    *ticket = job->apart = ++invals->started_apart;
    start(cache, invals, job);
    return 0;
}

int inval_send_apart(struct cache *cache, struct inval_queue *invals,
                     const struct inode_notice *notice, uint64_t *ticket)
{
    assert(!notice->replays && !notice->shrinks && !notice->refresh);
    return start_apart(cache, invals, notice, NULL, 0, ticket);
}

int inval_append_apart(struct cache *cache, struct inval_queue *invals, uint64_t node,
                       const uint8_t *bytes, size_t count, uint64_t *ticket)
{
    const struct inode_notice notice = {.node = node, .appends = true};
    return start_apart(cache, invals, &notice, bytes, count, ticket);
}

void inval_destroy(struct inval_queue *invals)
{
    assert(!invals->running && invals->apart.count == 0);
    idmap_free(&invals->apart);
    job_free(invals->next);
    free(invals->gate);
}

void coherence_free_pages(struct cache *cache, uint64_t node, uint64_t offset, uint64_t length)
{
    const struct inode_notice notice = {
        .node = node, .offset = (int64_t)offset, .length = (int64_t)length};
    if (inval_reserve(&cache->reclaim) < 0)
        return;
    (void)buffer_append(&cache->reclaim.next->inodes, &notice, sizeof(notice));
    inval_flush(cache, &cache->reclaim);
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
static bool take_outcome(const struct cache *cache, const struct job *job,
                         struct inode_notice *notice)
{
    struct sizes *sizes = nodes_sizes(&cache->nodes, notice->node);
    const bool again = notice->unknown || notice->replay_error != 0;
    if (sizes && notice->unrefreshed) {
        sizes->still_races = true;
        sizes->in_doubt |= notice->size == 0;
    }
    if (sizes && notice->unevicted)
        sizes->pinned_ns = cache_now_ns(cache);
    if (notice->replay_error != 0)
        give_up_replay(sizes, notice);
    return again && !cache->stopping && job->attempts < ATTEMPTS_MAX &&
           nodes_knows(&cache->nodes, notice->node);
}

static void keep_unfinished(const struct cache *cache, struct job *job)
{
    struct inode_notice *notices = BUFFER_ITEMS(&job->inodes, struct inode_notice);
    size_t kept = 0;
    for (size_t i = 0; i < BUFFER_COUNT(&job->inodes, struct inode_notice); i++) {
        if (take_outcome(cache, job, &notices[i]))
            notices[kept++] = notices[i];
    }
    job->inodes.size = kept * sizeof(*notices);
}

void coherence_drop_events(struct cache *cache, uint64_t count)
{
    if (count > 0 && cache->events_dropped == 0 && !cache->stopping)
        volume_report(&cache->fs->engine.volume,
                      "some inotify events of commits were not raised; 'lapsefs status' counts "
                      "them as events_dropped, and mount.lapsefs(8) gives the causes");
    cache->events_dropped += count;
}

/* Events come once nothing is stale, and before the hidden names that those leave are dropped:
 * that raises IN_DELETE_SELF, which ends a watch. */
static void advance_events(struct cache *cache, struct job *job)
{
    if (job->announces) {
        coherence_drop_events(cache, job->events.failed);
        events_free(&job->events);
    }
    job->announces = job->events.list.size > 0 && job->inodes.size == 0 && !job->chases_name;
    job->chases_name = false;
    if (job->announces)
        idmap_free(&job->moved); /* or a rename would wait for events that wait for its locks */
}

/* Returns whether the queue's running job is over. If not, the rest of it has been sent. */
static bool conclude(struct cache *cache, struct inval_queue *invals)
{
    assert(invals->running && invals->finished + 1 == invals->started);
    struct job *job = invals->running;
    keep_unfinished(cache, job);
    advance_events(cache, job);
    buffer_free(&job->names);
    if (invals->follow_up) {
        job->names = invals->follow_up->names;
        invals->follow_up->names = (struct buffer){0};
        job_free(invals->follow_up);
        invals->follow_up = NULL;
    }
    if (!job_is_empty(job)) {
        notifier_send(cache->notifier, job);
        return false;
    }
    if (invals->next)
        relink_carry_over(job, invals->next);
    invals->running = NULL;
    invals->finished++;
    if (invals == &cache->invals)
        mapped_release(&cache->mapped, job_is_empty(invals->next) ? UINT64_MAX : invals->finished);
    inval_flush(cache, invals);
    return true;
}

void coherence_collect(struct cache *cache)
{
    for (struct job *job; (job = notifier_collect(cache->notifier));) {
        struct inval_queue *invals = job->owner;
        assert(job->apart != 0 || job == invals->running);
        if (job->apart != 0)
            idmap_remove(&invals->apart, job->apart);
        else if (!conclude(cache, invals))
            continue;
        job_free(job);
        assert(cache->busy > 0);
        cache->busy--;
        waits_wake(cache_waits(cache), WAIT_KERNEL, wait_subject(invals));
        view_tree_release(invals->tree);
    }
}
