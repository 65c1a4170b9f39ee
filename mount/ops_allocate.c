/* fallocate. A large plain one goes in steps, and undoes them if it fails: see fs/allocation.h. */
#include "mount/interrupt.h"

#include "fs/allocation.h"
#include "fs/file.h"

#include <errno.h>
#include <linux/falloc.h>

/* How long a killed caller is kept while its blocks are given back. The rest stay with the file. */
#define UNDO_AFTER_KILL_NS NS_PER_S

/* Kept in request->out from one attempt to the next. */
struct work {
    struct allocation allocation;
    int error; /* once there is one, the steps are undone */
    uint64_t give_up_ns;
};

static struct work *work_of(const struct request *request)
{
    return BUFFER_ITEMS(&request->out, struct work);
}

/* What plainly cannot fit is refused before it fills the store. */
static int load_and_check(struct request *request, const struct fs_call *call)
{
    const struct engine *engine = txn_engine(call->txn);
    int rc = load_for_change(request, call);
    if (rc == 0)
        rc = fs_check_allocation(call, &request->inode, request->mode, request->offset,
                                 request->length);
    if (rc < 0 || (request->mode & FALLOC_FL_PUNCH_HOLE) ||
        request->length / BLOCK_BYTES <=
            request->inode.blocks + ckpt_available_blocks(&engine->ckpt))
        return rc;
    return engine->reclaiming ? wait_for(request_waits(request), WAIT_REAPER, 0) : -ENOSPC;
}

static int allocate_at_once(struct request *request, const struct fs_call *call)
{
    const int rc = load_and_check(request, call);
    return rc < 0 ? rc
                  : fs_allocate(call, &request->inode, request->mode, request->offset,
                                request->length);
}

static int step(struct request *request, const struct fs_call *call)
{
    struct allocation *allocation = &work_of(request)->allocation;
    const int rc = (allocation->done.offset == 0 ? load_and_check : load_for_change)(request, call);
    return rc < 0 ? rc : allocation_step(call, &request->inode, allocation);
}

static int undo_step(struct request *request, const struct fs_call *call)
{
    const int rc = inode_load(call, request->target.ino, &request->inode);
    return rc < 0 ? rc : allocation_undo_step(call, &request->inode, &work_of(request)->allocation);
}

/* Lets other requests have their turn before the next step. */
static int go_on(struct request *request)
{
    request->retry.checkpoint_goal = 0;
    return wait_yield(request_waits(request));
}

static int allocate(struct request *request, struct work *work)
{
    const int rc = request_run(request, step);
    if (rc == -E_WAIT)
        return rc;
    work->error = rc;
    if (rc == 0)
        allocation_advance(&work->allocation);
    return work->allocation.done.finished ? 0 : go_on(request);
}

static int undo(struct request *request, struct work *work)
{
    struct engine *engine = &request->server->fs.engine;
    if (allocation_has_blocks(&work->allocation) && engine->volume.now_ns < work->give_up_ns) {
        (void)wait_until(request_waits(request), work->give_up_ns);
        const int rc = request_run(request, undo_step);
        if (rc == 0)
            allocation_retreat(&work->allocation);
        if (rc == 0 || rc == -E_WAIT)
            return rc == 0 ? go_on(request) : rc;
    }
    /* After an error the kernel keeps the count of blocks that it has, from whichever step.
     * Dropping only attributes takes no lock that a request can hold. */
    (void)fuse_lowlevel_notify_inval_inode(request->server->session, request->node, -1, 0);
    return work->error;
}

static int attempt_in_steps(struct request *request)
{
    const struct work fresh = {
        .allocation = {.mode = request->mode, .offset = request->offset, .length = request->length},
        .give_up_ns = UINT64_MAX};
    if (request->out.size == 0 && buffer_append(&request->out, &fresh, sizeof(fresh)) < 0)
        return -ENOMEM;
    struct work *work = work_of(request);
    if (work->give_up_ns == UINT64_MAX && interrupt_is_fatal(request)) {
        work->error = -EINTR;
        work->give_up_ns = request->server->fs.engine.volume.now_ns + UNDO_AFTER_KILL_NS;
    }
    return work->error == 0 ? allocate(request, work) : undo(request, work);
}

static int attempt(struct request *request)
{
    if (!request->target.view && !(request->mode & FALLOC_FL_PUNCH_HOLE) &&
        request->length > ALLOCATION_STEP_BYTES)
        return attempt_in_steps(request);
    return interrupt_is_fatal(request) ? -EINTR : request_run(request, allocate_at_once);
}

static void reply(struct request *request)
{
    if (request->out.size > 0)
        allocation_free(&work_of(request)->allocation);
    (void)fuse_reply_err(request->req, -request->result);
}

static void on_fallocate(fuse_req_t req, fuse_ino_t node, int mode, off_t offset, off_t length,
                         struct fuse_file_info *file)
{
    (void)file;
    static const struct operation operation = {
        .attempt = attempt, .reply = reply, .replies_to_errors = true, .undoes_itself = true};
    request_serve(req, &operation,
                  &(struct request){.node = node,
                                    .mode = (uint32_t)mode,
                                    .offset = (uint64_t)offset,
                                    .length = (uint64_t)length});
}

void ops_add_allocate(struct fuse_lowlevel_ops *ops)
{
    ops->fallocate = on_fallocate;
}
