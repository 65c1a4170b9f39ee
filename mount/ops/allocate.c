/* fallocate. A large plain one goes in steps, and undoes them if it fails: see fs/allocation.h. */
#include "mount/ops/ops.h"

#include "fs/allocation.h"
#include "fs/file.h"
#include "mount/ops/setid.h"
#include "mount/upcall/interrupt.h"

#include <errno.h>
#include <linux/falloc.h>

/* How long a killed caller is kept while its blocks are given back. The rest stay with the file. */
#define UNDO_AFTER_KILL_NS NS_PER_S

/* Kept in upcall->request.answer.bytes from one attempt to the next. */
struct work {
    struct allocation allocation;
    int error; /* once there is one, the steps are undone */
    uint64_t give_up_ns;
};

static struct work *work_of(const struct upcall *upcall)
{
    return BUFFER_ITEMS(&upcall->request.answer.bytes, struct work);
}

/* What plainly cannot fit is refused before it fills the store. */
static int load_and_check(struct upcall *upcall, const struct fs_call *call)
{
    const struct engine *engine = txn_engine(call->txn);
    int rc = setid_load_for_change(upcall, call);
    if (rc == 0)
        rc = fs_check_allocation(call, &upcall->request.answer.inode, upcall->request.op.mode,
                                 upcall->request.op.offset, upcall->request.op.length);
    if (rc < 0 || (upcall->request.op.mode & FALLOC_FL_PUNCH_HOLE) ||
        upcall->request.op.length / BLOCK_BYTES <=
            upcall->request.answer.inode.blocks + ckpt_available_blocks(&engine->ckpt))
        return rc;
    return engine->reclaiming ? wait_for(upcall_waits(upcall), WAIT_REAPER, 0) : -ENOSPC;
}

static int allocate_at_once(struct upcall *upcall, const struct fs_call *call)
{
    const int rc = load_and_check(upcall, call);
    return rc < 0 ? rc : fs_perform_on_inode(call, &upcall->request.op, &upcall->request.answer);
}

static int step(struct upcall *upcall, const struct fs_call *call)
{
    struct allocation *allocation = &work_of(upcall)->allocation;
    const int rc =
        (allocation->done.offset == 0 ? load_and_check : setid_load_for_change)(upcall, call);
    return rc < 0 ? rc : allocation_step(call, &upcall->request.answer.inode, allocation);
}

static int undo_step(struct upcall *upcall, const struct fs_call *call)
{
    const int rc = inode_load(call, upcall->target.ino, &upcall->request.answer.inode);
    return rc < 0 ? rc
                  : allocation_undo_step(call, &upcall->request.answer.inode,
                                         &work_of(upcall)->allocation);
}

/* Lets other requests have their turn before the next step. */
static int go_on(struct upcall *upcall)
{
    upcall->request.retry.checkpoint_goal = 0;
    return wait_yield(upcall_waits(upcall));
}

static int allocate(struct upcall *upcall, struct work *work)
{
    const int rc = upcall_run(upcall, step);
    if (rc == -E_WAIT)
        return rc;
    work->error = rc;
    if (rc == 0)
        allocation_advance(&work->allocation);
    return work->allocation.done.finished ? 0 : go_on(upcall);
}

static int undo(struct upcall *upcall, struct work *work)
{
    struct engine *engine = &upcall->server->fs.engine;
    if (allocation_has_blocks(&work->allocation) && engine_now_ns(engine) < work->give_up_ns) {
        (void)wait_until(upcall_waits(upcall), work->give_up_ns);
        const int rc = upcall_run(upcall, undo_step);
        if (rc == 0)
            allocation_retreat(&work->allocation);
        if (rc == 0 || rc == -E_WAIT)
            return rc == 0 ? go_on(upcall) : rc;
    }
    /* After an error the kernel keeps the count of blocks that it has, from whichever step.
     * Dropping only attributes takes no lock that a request can hold. */
    (void)fuse_lowlevel_notify_inval_inode(upcall->server->session, upcall->node, -1, 0);
    return work->error;
}

static int attempt_in_steps(struct upcall *upcall)
{
    const struct work fresh = {.allocation = {.mode = upcall->request.op.mode,
                                              .offset = upcall->request.op.offset,
                                              .length = upcall->request.op.length},
                               .give_up_ns = UINT64_MAX};
    if (upcall->request.answer.bytes.size == 0 &&
        buffer_append(&upcall->request.answer.bytes, &fresh, sizeof(fresh)) < 0)
        return -ENOMEM;
    struct work *work = work_of(upcall);
    if (work->give_up_ns == UINT64_MAX && interrupt_is_fatal(upcall)) {
        work->error = -EINTR;
        work->give_up_ns = engine_now_ns(&upcall->server->fs.engine) + UNDO_AFTER_KILL_NS;
    }
    return work->error == 0 ? allocate(upcall, work) : undo(upcall, work);
}

static int attempt(struct upcall *upcall)
{
    if (!upcall_view(upcall) && !(upcall->request.op.mode & FALLOC_FL_PUNCH_HOLE) &&
        upcall->request.op.length > ALLOCATION_STEP_BYTES)
        return attempt_in_steps(upcall);
    return interrupt_is_fatal(upcall) ? -EINTR : upcall_run(upcall, allocate_at_once);
}

static void reply(struct upcall *upcall)
{
    if (upcall->request.answer.bytes.size > 0)
        allocation_free(&work_of(upcall)->allocation);
    (void)fuse_reply_err(upcall->req, -upcall->request.answer.result);
}

static void on_fallocate(fuse_req_t req, fuse_ino_t node, int mode, off_t offset, off_t length,
                         struct fuse_file_info *file)
{
    (void)file;
    static const struct upcall_type type = {
        .attempt = attempt, .reply = reply, .replies_to_errors = true, .undoes_itself = true};
    upcall_serve(req, &type,
                 &(struct upcall){.request.op = {.code = FS_ALLOCATE,
                                                 .mode = (uint32_t)mode,
                                                 .offset = (uint64_t)offset,
                                                 .length = (uint64_t)length},
                                  .node = node});
}

void ops_add_allocate(struct fuse_lowlevel_ops *ops)
{
    ops->fallocate = on_fallocate;
}
