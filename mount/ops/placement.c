#include "mount/ops/placement.h"

#include "fs/file.h"
#include "mount/caller/write_intent.h"
#include "mount/upcall/unwritten.h"

#include <errno.h>
#include <unistd.h>

#define LOOK_AGAIN_NS (50 * NS_PER_US)
#define FINISH_AT_MOST_NS (100 * NS_PER_MS)

static enum write_intent intent_of(struct upcall *upcall)
{
    if (upcall->write.intent != INTENT_NOT_YET)
        return upcall->write.intent;
    struct system_call call;
    const int rc = upcall_system_call(upcall, &call);
    if (rc != -E_WAIT)
        upcall->write.intent =
            (uint8_t)(rc < 0 ? INTENT_UNKNOWN
                             : write_intent_of(&call, upcall->file.flags & O_APPEND));
    return upcall->write.intent;
}

/* A reader can come at any moment, so a file that is being appended to counts as having one. Its
 * commits then pass the gate, and leave the next append no stale size: see cache/gate.h. */
static void expect_appends(const struct upcall *upcall)
{
    struct cache *cache = &upcall->server->cache;
    nodes_mark(&cache->nodes, upcall->node, NODE_WAS_APPENDED, 0);
    if (upcall_view(upcall) || !nodes_knows(&cache->nodes, upcall->node))
        return;
    struct sizes *sizes = nodes_ensure_sizes(&cache->nodes, upcall->node);
    nodes_mark(&cache->nodes, upcall->node, NODE_HAS_TAIL, 0);
    if (sizes)
        sizes->looked_ns = cache_now_ns(cache);
}

/* No telling whether it appends, and no O_APPEND. Unless it overlapped the commit, the kernel had
 * the new size when it began, and so it does not. */
static int refuse_if_racing(const struct upcall *upcall, struct sizes *sizes, enum size_age age)
{
    assert(sizes && age != SIZE_UNUSED);
    if (age != SIZE_RACING)
        return 0;
    sizes_note_refusal(sizes);
    expect_appends(upcall);
    return -EINTR;
}

static int choose_offset(struct upcall *upcall)
{
    struct sizes *sizes = nodes_sizes(&upcall->server->cache.nodes, upcall->node);
    const enum size_age age =
        sizes ? sizes_age(sizes, upcall_invals(upcall), upcall->request.op.offset) : SIZE_UNUSED;
    const bool descriptor_appends = upcall->file.flags & O_APPEND;
    upcall->write.offset = upcall->request.op.offset;
    upcall->write.old_size = upcall->request.answer.inode.size;
    if (upcall->request.op.offset == upcall->request.answer.inode.size ||
        (age == SIZE_UNUSED && !descriptor_appends))
        return 0;

    const enum write_intent intent = intent_of(upcall);
    if (intent == INTENT_NOT_YET)
        return -E_WAIT;
    if (intent == INTENT_UNKNOWN && !descriptor_appends)
        return refuse_if_racing(upcall, sizes, age);
    /* Refusing here too would fail ordinary appends wherever the daemon may not look, and taking
     * RWF_NOAPPEND for an append overwrites nothing. */
    if (intent == INTENT_AT_END || (intent == INTENT_UNKNOWN && age != SIZE_UNUSED))
        upcall->write.offset = upcall->request.answer.inode.size;
    return 0;
}

int placement_write(struct upcall *upcall, const struct fs_call *call)
{
    assert(upcall->request.op.code == FS_WRITE && !upcall->file.writepage);
    const int rc = choose_offset(upcall);
    return rc < 0 ? rc
                  : fs_write(call, &upcall->request.answer.inode, upcall->write.offset,
                             upcall->request.op.data, upcall->request.op.size);
}

/* The reply raises the kernel's size over whatever its last page holds from `from` on. So if anyone
 * may be reading that page, it goes first, and `notice` with it. The write's own last page is left
 * out if the write only begins it: the writer keeps that one locked, and nobody can read it. */
static void hide_wrong_bytes(struct upcall *upcall, uint64_t from, struct inode_notice notice)
{
    struct inval_queue *invals = upcall_invals(upcall);
    const uint64_t end = upcall->request.op.offset + upcall->request.op.size;
    const uint64_t whole_pages_end = end - end % (uint64_t)sysconf(_SC_PAGESIZE);
    notice.offset = (int64_t)from;
    notice.length = (int64_t)max_u64(1, excess_u64(whole_pages_end, from));
    if (inval_may_have_tail(&upcall->server->cache, invals, upcall->node) &&
        !unwritten_is_direct(upcall))
        (void)inval_send_apart(&upcall->server->cache, invals, &notice, &upcall->apart_ticket);
}

/* The kernel has cached the write in the wrong place, and the next piece of a call that it splits
 * will follow on from there. */
static void repair_misplaced(struct upcall *upcall, struct sizes *sizes)
{
    struct inval_queue *invals = upcall_invals(upcall);
    const uint8_t last_byte =
        ((const uint8_t *)upcall->request.op.data)[upcall->request.op.size - 1];
    const struct inode_notice notice = {
        .node = upcall->node, .size = upcall->request.answer.inode.size, .last_byte = last_byte};
    (void)inval_drop_inode(&upcall->server->cache, invals, notice);
    if (sizes) {
        hide_wrong_bytes(upcall, upcall->request.op.offset, notice);
        sizes_note_lost(sizes, invals,
                        size_range_of(upcall->request.op.offset + upcall->request.op.size));
        sizes_note_lost(sizes, invals, size_range_of(upcall->write.old_size));
    }
    inval_flush(&upcall->server->cache, invals);
}

void placement_finish(struct upcall *upcall)
{
    const uint64_t offset = upcall->write.offset;
    const uint64_t old_size = upcall->write.old_size;
    struct server *server = upcall->server;
    struct sizes *sizes = nodes_sizes(&server->cache.nodes, upcall->node);
    if (offset != upcall->request.op.offset && upcall->request.op.size > 0) {
        repair_misplaced(upcall, sizes);
    } else if (sizes) {
        const uint64_t end = offset + upcall->request.op.size;
        const uint64_t shown = sizes_shown(sizes, upcall_invals(upcall), old_size);
        if (shown < min_u64(offset, old_size))
            hide_wrong_bytes(upcall, shown, (struct inode_notice){.node = upcall->node});
        if (shown < end && end < old_size) /* the kernel takes this for the new size */
            sizes_note_lost(sizes, upcall_invals(upcall), size_range_of(end));
        sizes_raise(sizes, end);
        sizes_confirm(sizes);
    }
    if (offset == old_size && ((upcall->file.flags & O_APPEND) ||
                               (nodes_flags(&server->cache.nodes, upcall->node) & NODE_HAS_TAIL)))
        expect_appends(upcall);
}

void placement_undo(struct upcall *upcall)
{
    const struct fs_op *op = &upcall->request.op;
    const struct inode_notice notice = {
        .node = upcall->node, .offset = (int64_t)op->offset, .length = (int64_t)op->size};
    if (op->size > 0 && !unwritten_is_direct(upcall))
        (void)inval_send_apart(&upcall->server->cache, upcall_invals(upcall), &notice,
                               &upcall->apart_ticket);
}

/* A page that is not readable is locked by the writer, so its drop has to follow the reply. */
bool placement_is_finishing(const struct upcall *upcall)
{
    const uint64_t now_ns = engine_now_ns(&upcall->server->fs.engine);
    const struct job *drop = inval_apart_job(upcall_invals(upcall), upcall->apart_ticket);
    if (!drop || job_is_blocked(drop) || now_ns >= upcall->request.arrived_ns + FINISH_AT_MOST_NS)
        return false;
    (void)wait_until(upcall_waits(upcall), now_ns + LOOK_AGAIN_NS);
    (void)upcall_await_invals(upcall, upcall_invals(upcall));
    return true;
}
