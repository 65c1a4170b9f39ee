#include "mount/cache/tracker.h"

#include "mount/cache/gate.h"
#include "mount/cache/refresh.h"
#include "mount/cache/relink.h"

#include <errno.h>
#include <unistd.h>

enum {
    SMALL_FILE_BYTES = 65536, /* loses all its pages, after which it needs no more notices */
};

#define RECENT_NS NS_PER_S
#define CROSSED_NS                                                       \
    NS_PER_S /* for which another rename between directories is expected \
              */
#define PINNED_NS                                                                  \
    (10 * NS_PER_S) /* for which a page that could not be evicted counts as mapped \
                     */

static void widen(struct tracker *tracker, uint64_t from, uint64_t to)
{
    assert(from <= to);
    tracker->from = min_u64(tracker->from, from);
    tracker->to = max_u64(tracker->to, to);
}

static bool is_recent(const struct tracker *tracker, uint64_t time_ns, uint64_t span_ns)
{
    return time_ns != 0 && cache_now_ns(tracker->cache) < time_ns + span_ns;
}

static bool has_flag(const struct tracker *tracker, uint32_t flag)
{
    return nodes_flags(&tracker->cache->nodes, tracker->notice.node) & flag;
}

static void note_resize(struct tracker *tracker)
{
    const struct inode_notice *notice = &tracker->notice;
    struct sizes *sizes = tracker->sizes;
    if (!tracker->is_gated)
        sizes_note_lost(sizes, tracker->invals, size_range_of(notice->old_size));
    if (notice->replays)
        sizes_hold(sizes, tracker->invals, notice->old_size, notice->size);
    else
        sizes_release(sizes);
    if (!has_flag(tracker, NODE_HAS_TAIL))
        return;
    sizes->tail_ticket = inval_ticket(tracker->invals);
    if (notice->offset >= 0 && notice->length == 0)
        nodes_mark(&tracker->cache->nodes, notice->node, 0, NODE_HAS_TAIL);
}

/* Whether a reader may hold a padded last page, of a file that has been seen to change its size. */
static bool must_spare_tail(const struct tracker *tracker)
{
    const struct inode_notice *notice = &tracker->notice;
    const struct sizes *sizes = nodes_sizes(&tracker->cache->nodes, notice->node);
    if (!sizes || !tracker->keeps_content || is_recent(tracker, sizes->pinned_ns, PINNED_NS))
        return false;
    if (tracker->sizes)
        return notice->replays || tracker->is_gated;
    return notice->old_size % (uint64_t)sysconf(_SC_PAGESIZE) != 0 &&
           inval_may_have_tail(tracker->cache, tracker->invals, notice->node);
}

static void choose_pages(struct tracker *tracker)
{
    struct inode_notice *notice = &tracker->notice;
    const uint64_t tail = notice->old_size - notice->old_size % (uint64_t)sysconf(_SC_PAGESIZE);
    const bool spares_tail = must_spare_tail(tracker);
    notice->evicts = spares_tail && tracker->to > tail;
    const bool all = tracker->size <= SMALL_FILE_BYTES && (!spares_tail || notice->evicts);
    notice->offset = all ? 0 : (int64_t)tracker->from;
    notice->length = all || tracker->to == UINT64_MAX ? 0 : (int64_t)(tracker->to - tracker->from);
}

static void finish_inode(struct tracker *tracker)
{
    struct inode_notice *notice = &tracker->notice;
    if (tracker->from < tracker->to && (has_flag(tracker, NODE_HAS_PAGES) || tracker->sizes))
        choose_pages(tracker);
    if (notice->node != 0 && (notice->offset >= 0 || tracker->sizes || notice->refresh ||
                              has_flag(tracker, NODE_HAS_ATTRS)))
        inval_queue_inode(tracker->cache, tracker->invals, notice);
    if (tracker->sizes)
        note_resize(tracker);
    tracker->ino = notice->node = 0;
    tracker->sizes = NULL;
}

static int turn_to(struct tracker *tracker, uint64_t ino)
{
    if (tracker->ino == ino)
        return 0;
    finish_inode(tracker);
    const uint64_t node = nodes_find(&tracker->cache->nodes,
                                     &(struct target){.tree = tracker->invals->tree, .ino = ino});
    if (node != 0 && inval_reserve(tracker->invals) < 0)
        return -ENOMEM;
    tracker->ino = ino;
    tracker->notice = (struct inode_notice){.node = node, .offset = -1};
    tracker->size = tracker->from = UINT64_MAX;
    tracker->to = 0;
    tracker->keeps_content = tracker->is_gated = false;
    return 0;
}

/* The flag is cleared when a notice is queued, before the pages are gone. */
static bool may_have_dirty_pages(const struct tracker *tracker)
{
    return !tracker->invals->tree && tracker->notice.node != 0 &&
           (has_flag(tracker, NODE_HAS_PAGES) || tracker->invals->running);
}

/* Makes room for the new bytes of the last page. Those that no block supplies are a hole. */
static int plan_replay(struct tracker *tracker)
{
    assert(tracker->notice.old_size < tracker->notice.size);
    struct inode_notice *notice = &tracker->notice;
    struct buffer *tails = &tracker->invals->next->tails;
    const size_t count = refresh_tail_bytes(notice->old_size, notice->size);
    if (buffer_reserve(tails, count) < 0)
        return -ENOMEM;
    memset(tails->bytes + tails->size, 0, count);
    notice->replays = true;
    notice->tail_at = tails->size;
    tails->size += count;
    return 0;
}

/* A replay keeps the last page, which makes the next commit replay too. So once its readers have
 * gone, the page is dropped. */
static int plan_growth(struct tracker *tracker)
{
    struct inode_notice *notice = &tracker->notice;
    if (!has_flag(tracker, NODE_HAS_TAIL) ||
        !is_recent(tracker, tracker->sizes->looked_ns, RECENT_NS))
        widen(tracker, notice->old_size, UINT64_MAX);
    tracker->is_gated = gate_covers(tracker->invals, notice->node);
    if (tracker->is_gated)
        return 0;
    notice->size = tracker->size;
    return inval_may_have_tail(tracker->cache, tracker->invals, notice->node) ? plan_replay(tracker)
                                                                              : 0;
}

/* A file that is written anew is not being appended to. Holding its size would only show its
 * readers the new content cut short. */
static void cancel_replay(struct tracker *tracker)
{
    if (tracker->notice.replays)
        widen(tracker, tracker->notice.old_size, UINT64_MAX);
    tracker->notice.replays = false;
}

static int plan_resize(struct tracker *tracker, uint64_t before, uint64_t after)
{
    assert(before != after && tracker->notice.node != 0);
    struct inode_notice *notice = &tracker->notice;
    tracker->sizes = nodes_ensure_sizes(&tracker->cache->nodes, notice->node);
    if (!tracker->sizes)
        return -ENOMEM;
    if (after > before)
        return plan_growth(tracker);
    notice->shrinks = true;
    notice->refresh = false;
    widen(tracker, after, UINT64_MAX);
    return 0;
}

static int track_inode(struct tracker *tracker, const struct inode *before,
                       const struct inode *after)
{
    if (!before)
        return 0;
    int rc = turn_to(tracker, before->ino);
    if (rc < 0 || !after || tracker->notice.node == 0)
        return rc;
    tracker->notice.refresh = after->mode != before->mode || after->uid != before->uid ||
                              after->gid != before->gid || after->links != before->links;
    /* A refresh would end its watches before they hear of its names. Its own event does as much. */
    if (tracker->digest.cache && S_ISDIR(after->mode) && after->links == 0)
        tracker->notice.refresh = false;
    if (!S_ISREG(after->mode))
        return 0;
    tracker->size = max_u64(before->size, after->size);
    tracker->notice.old_size = before->size;
    tracker->keeps_content = after->generation == before->generation;
    rc = after->size == before->size ? 0 : plan_resize(tracker, before->size, after->size);
    if (rc < 0 || tracker->keeps_content)
        return rc;
    cancel_replay(tracker);
    widen(tracker, 0, UINT64_MAX);
    if (!may_have_dirty_pages(tracker))
        return 0;
    return mapped_protect_all(&tracker->cache->mapped, after->ino, tracker->invals->started + 1);
}

/* Whether a block's first `count` bytes are known to be as they were. */
static bool keeps_head(const struct txn_change *change, size_t count)
{
    assert(count <= BLOCK_BYTES);
    uint8_t before[BLOCK_BYTES] = {0};
    uint8_t after[BLOCK_BYTES] = {0};
    if ((change->before && !item_value(change->before)) ||
        (change->after && !item_value(change->after)))
        return false;
    refresh_copy_overlap(change->before, 0, before, 0, count);
    refresh_copy_overlap(change->after, 0, after, 0, count);
    return memcmp(before, after, count) == 0;
}

/* Takes the block's part of a growth. Returns whether the write that makes it is all that the
 * kernel's page needs. */
static bool add_to_growth(struct tracker *tracker, uint64_t offset, const struct txn_change *change)
{
    const struct inode_notice *notice = &tracker->notice;
    const uint64_t old_bytes = excess_u64(notice->old_size, offset);
    if (old_bytes > BLOCK_BYTES || (!notice->replays && !tracker->is_gated))
        return false;
    if (notice->replays)
        refresh_copy_overlap(change->after, offset,
                             tracker->invals->next->tails.bytes + notice->tail_at, notice->old_size,
                             refresh_tail_bytes(notice->old_size, notice->size));
    return old_bytes == 0 || keeps_head(change, old_bytes);
}

static int track_block(struct tracker *tracker, uint64_t ino, uint64_t block,
                       const struct txn_change *change)
{
    struct inode_notice *notice = &tracker->notice;
    const uint64_t offset = block * BLOCK_BYTES;
    const int rc = turn_to(tracker, ino);
    if (rc < 0 || notice->node == 0)
        return rc;
    if (notice->size > 0)
        refresh_copy_overlap(change->after, offset, &notice->last_byte, notice->size - 1, 1);
    if (!add_to_growth(tracker, offset, change))
        widen(tracker, offset, offset + BLOCK_BYTES);
    if (!may_have_dirty_pages(tracker))
        return 0;
    return mapped_protect(&tracker->cache->mapped, ino, block, change,
                          tracker->invals->started + 1);
}

static int note_vacated(struct job *job, struct place place, uint64_t ino, bool is_retaken)
{
    struct vacated vacated = {ino, {.ino = place.dir}, !idmap_find(&job->moved, ino), is_retaken};
    memcpy(vacated.step.path, place.name.bytes, place.name.length);
    return buffer_append(&job->vacated, &vacated, sizeof(vacated));
}

/* Returns 1 if it names a directory that the kernel must be shown the way to. */
static int note_new_name(struct cache *cache, struct inval_queue *invals, struct place place,
                         uint64_t before, uint64_t ino)
{
    struct relink relink = {
        .node = nodes_find(&cache->nodes, &(struct target){.tree = invals->tree, .ino = ino}),
        .ino = ino,
        .step = {.view = invals->tree ? invals->tree->id : 0, .ino = place.dir},
        .was_absent = before == 0,
        .renames = !invals->tree && cache->crossed_ns != 0 &&
                   cache_now_ns(cache) < cache->crossed_ns + CROSSED_NS};
    if (relink.node == 0 || (!invals->tree && !nodes_knows_directory(&cache->nodes, ino)))
        return 0;
    const struct item *item = store_item(&cache->fs->engine.store, inode_key(ino));
    struct inode inode;
    if (item && inode_decode(item, &inode) && !S_ISDIR(inode.mode))
        return 0;
    relink.is_dropped = !invals->tree && engine_is_replica(&cache->fs->engine) &&
                        (job_has_name(invals->running, place.dir, place.name) ||
                         job_has_name(invals->next, place.dir, place.name));
    memcpy(relink.step.path, place.name.bytes, place.name.length);
    if (inval_reserve(invals) < 0 || relink_add(invals->next, &relink) < 0)
        return -ENOMEM;
    return 1;
}

static int track_name(struct tracker *tracker, struct place place, uint64_t before, uint64_t after)
{
    struct inval_queue *invals = tracker->invals;
    const int relinks = after ? note_new_name(tracker->cache, invals, place, before, after) : 0;
    const int rc = relinks < 0 ? relinks : turn_to(tracker, place.dir);
    if (rc < 0 || tracker->notice.node == 0)
        return rc;
    widen(tracker, 0, UINT64_MAX); /* the cached listing */
    const struct nodes *nodes = &tracker->cache->nodes;
    const bool vacates = !invals->tree && nodes_knows_directory(nodes, before);
    if (vacates && note_vacated(invals->next, place, before, relinks) < 0)
        return -ENOMEM;
    if (nodes_find(nodes, &(struct target){.tree = invals->tree, .ino = before}) != 0 &&
        !idmap_ensure(&invals->next->moved, before))
        return -ENOMEM;
    const enum name_notice renewal = invals->tree ? NAME_EXPIRE : NAME_RELINK;
    return job_add_name(invals->next, tracker->notice.node, place.name,
                        relinks || vacates ? renewal : NAME_DROP);
}

static int note_result(struct tracker *tracker, int rc)
{
    tracker->has_failed |= rc < 0;
    return rc;
}

static int on_inode(void *context, const struct inode *before, const struct inode *after)
{
    struct tracker *tracker = context;
    digest_inode(&tracker->digest, before, after);
    return note_result(tracker, track_inode(tracker, before, after));
}

static int on_xattrs(void *context, uint64_t ino)
{
    digest_xattrs(&((struct tracker *)context)->digest, ino);
    return 0;
}

static int on_name(void *context, struct place place, uint64_t before, uint64_t after)
{
    struct tracker *tracker = context;
    digest_name(&tracker->digest, place, before, after);
    return note_result(tracker, track_name(tracker, place, before, after));
}

static int on_block(void *context, uint64_t ino, uint64_t block, const struct txn_change *change)
{
    struct tracker *tracker = context;
    digest_block(&tracker->digest, ino);
    return note_result(tracker, track_block(tracker, ino, block, change));
}

struct search {
    const struct nodes *nodes;
    uint64_t unknown_ino; /* the last that was looked for */
};

static int stop_if_known(void *context, struct key key)
{
    struct search *search = context;
    const uint64_t ino = key_object(key);
    if (key_kind(key) == KEY_NAME ||
        (ino != search->unknown_ino && nodes_knows(search->nodes, ino)))
        return -EEXIST;
    search->unknown_ino = ino;
    return 0;
}

bool tracker_is_needed(const struct cache *cache, const struct txn *txn)
{
    struct search search = {&cache->nodes, .unknown_ino = 0};
    return cache->announces || txn_each_written(txn, KEY_RANGE_ALL, stop_if_known, &search) < 0;
}

void tracker_init(struct tracker *tracker, struct cache *cache, struct inval_queue *invals)
{
    *tracker = (struct tracker){
        .observer = {.inode = on_inode,
                     .xattrs = on_xattrs,
                     .name = on_name,
                     .block = on_block,
                     .context = tracker},
        .cache = cache,
        .invals = invals,
        .digest.cache = cache->announces && invals == &cache->invals ? cache : NULL,
    };
}

void tracker_finish(struct tracker *tracker)
{
    finish_inode(tracker);
    digest_finish(&tracker->digest, !tracker->has_failed);
}
