#include "mount/placement.h"

#include "fs/file.h"
#include "mount/unwritten.h"
#include "mount/write_intent.h"

#include <errno.h>
#include <unistd.h>

#define LOOK_AGAIN_NS (50 * NS_PER_US)
#define FINISH_AT_MOST_NS (100 * NS_PER_MS)

static enum write_intent intent_of(struct request *request)
{
    if (request->write.intent != INTENT_NOT_YET)
        return request->write.intent;
    struct system_call call;
    const int rc = request_system_call(request, &call);
    if (rc != -E_WAIT)
        request->write.intent =
            (uint8_t)(rc < 0 ? INTENT_UNKNOWN
                             : write_intent_of(&call, request->file.flags & O_APPEND));
    return request->write.intent;
}

void placement_note_start(const struct request *request)
{
    struct nodes *nodes = &request->server->nodes;
    struct sizes *sizes = nodes_sizes(nodes, request->node);
    nodes_mark(nodes, request->node, NODE_WRITE_BEGUN, 0);
    if (sizes && sizes_are_racing(sizes, request_lane(request)))
        sizes->racer = request->pid;
}

/* No telling whether it appends, and no O_APPEND. Unless it overlapped the commit, the kernel had
 * the new size when it began, and so it does not. */
static int refuse_if_racing(const struct request *request, struct sizes *sizes, enum size_age age)
{
    assert(sizes && age != SIZE_UNUSED);
    const bool racing = age == SIZE_RACING || (sizes->racer != 0 && sizes->racer == request->pid);
    if (!racing)
        return 0;
    sizes->racer = 0;
    sizes->extended_ns = request->server->fs.engine.volume.now_ns;
    return -EINTR;
}

static int choose_offset(struct request *request)
{
    struct sizes *sizes = nodes_sizes(&request->server->nodes, request->node);
    const enum size_age age =
        sizes ? sizes_age(sizes, request_lane(request), request->offset) : SIZE_UNUSED;
    const bool descriptor_appends = request->file.flags & O_APPEND;
    request->write.offset = request->offset;
    request->write.old_size = request->inode.size;
    if (request->offset == request->inode.size || (age == SIZE_UNUSED && !descriptor_appends))
        return 0;

    const enum write_intent intent = intent_of(request);
    if (intent == INTENT_NOT_YET)
        return -E_WAIT;
    if (intent == INTENT_UNKNOWN && !descriptor_appends)
        return refuse_if_racing(request, sizes, age);
    /* Refusing here too would fail ordinary appends wherever the daemon may not look, and taking
     * RWF_NOAPPEND for an append overwrites nothing. */
    if (intent == INTENT_AT_END || (intent == INTENT_UNKNOWN && age != SIZE_UNUSED))
        request->write.offset = request->inode.size;
    return 0;
}

int placement_write(struct request *request, const struct fs_call *call)
{
    const int rc = choose_offset(request);
    return rc < 0 ? rc
                  : fs_write(call, &request->inode, request->write.offset, request->data,
                             request->size);
}

/* The reply raises the kernel's size over whatever its last page holds from `from` on. So if anyone
 * may be reading that page, it goes first, and `notice` with it. The write's own last page is left
 * out if the write only begins it: the writer keeps that one locked, and nobody can read it. */
static void hide_wrong_bytes(struct request *request, const struct sizes *sizes, uint64_t from,
                             struct inode_notice notice)
{
    struct lane *lane = request_lane(request);
    const uint64_t end = request->offset + request->size;
    const uint64_t whole_pages_end = end - end % (uint64_t)sysconf(_SC_PAGESIZE);
    const bool has_tail = (nodes_flags(&request->server->nodes, request->node) & NODE_HAS_TAIL) ||
                          !lane_has_sent(lane, sizes->tail_ticket);
    notice.offset = (int64_t)from;
    notice.length = (int64_t)max_u64(1, excess_u64(whole_pages_end, from));
    if (has_tail && !unwritten_is_direct(request))
        (void)lane_send_apart(request->server, lane, &notice, &request->apart_ticket);
}

/* The kernel has cached the write in the wrong place, and the next piece of a call that it splits
 * will follow on from there. */
static void repair_misplaced(struct request *request, struct sizes *sizes)
{
    struct lane *lane = request_lane(request);
    const uint8_t last_byte = ((const uint8_t *)request->data)[request->size - 1];
    const struct inode_notice notice = {
        .node = request->node, .size = request->inode.size, .last_byte = last_byte};
    (void)lane_drop_inode(request->server, lane, notice);
    if (sizes) {
        hide_wrong_bytes(request, sizes, request->offset, notice);
        sizes_note_lost(sizes, lane, size_range_of(request->offset + request->size));
        sizes_note_lost(sizes, lane, size_range_of(request->write.old_size));
    }
    lane_flush(request->server, lane);
}

void placement_finish(struct request *request)
{
    const uint64_t offset = request->write.offset;
    const uint64_t old_size = request->write.old_size;
    struct server *server = request->server;
    struct sizes *sizes = nodes_sizes(&server->nodes, request->node);
    nodes_mark(&server->nodes, request->node, 0, NODE_WRITE_BEGUN);
    if (sizes)
        sizes->racer = 0;
    if (sizes && !(request->file.flags & O_APPEND) && offset == old_size)
        sizes->extended_ns = server->fs.engine.volume.now_ns;
    if (offset != request->offset && request->size > 0) {
        repair_misplaced(request, sizes);
    } else if (sizes) {
        const uint64_t end = offset + request->size;
        const uint64_t shown = sizes_shown(sizes, request_lane(request), old_size);
        if (shown < min_u64(offset, old_size))
            hide_wrong_bytes(request, sizes, shown, (struct inode_notice){.node = request->node});
        if (shown < end && end < old_size) /* the kernel takes this for the new size */
            sizes_note_lost(sizes, request_lane(request), size_range_of(end));
        sizes_raise(sizes, end);
        sizes_confirm(sizes);
    }
}

/* A page that is not readable is locked by the writer, so its drop has to follow the reply. */
bool placement_is_finishing(const struct request *request)
{
    const uint64_t now_ns = request->server->fs.engine.volume.now_ns;
    const struct job *drop = lane_apart_job(request_lane(request), request->apart_ticket);
    if (!drop || job_is_blocked(drop) || now_ns >= request->arrived_ns + FINISH_AT_MOST_NS)
        return false;
    (void)wait_until(request_waits(request), now_ns + LOOK_AGAIN_NS);
    (void)request_await_lane(request, request_lane(request));
    return true;
}
