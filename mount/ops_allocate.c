/* fallocate. */
#include "mount/request.h"

#include "fs/file.h"
#include "fs/stream.h"

#include <errno.h>
#include <linux/falloc.h>

#define ALLOCATE_STEP_BYTES (64 * MIB)

/* A large plain allocation is made in steps, to bound the memory that it takes. */
static uint64_t allocation_step(const struct request *request)
{
    const bool whole = request->target.view || request->mode & ~(uint32_t)FALLOC_FL_KEEP_SIZE;
    return whole ? request->length : min_u64(request->length, ALLOCATE_STEP_BYTES);
}

static int allocate(struct request *request, const struct fs_call *call)
{
    const struct ckpt *ckpt = &call->txn->engine->ckpt;
    const int rc = load_for_change(request, call);
    if (rc < 0)
        return rc;
    if (request->offset + request->length > STREAM_BYTES_MAX)
        return -EFBIG;
    /* What plainly cannot fit is refused before it fills the store. */
    if (!(request->mode & FALLOC_FL_PUNCH_HOLE) &&
        request->length / BLOCK_BYTES > request->inode.blocks + ckpt_available_blocks(ckpt))
        return call->txn->engine->reclaiming ? -EINPROGRESS : -ENOSPC;
    return fs_allocate(call, &request->inode, request->mode, request->offset,
                       allocation_step(request));
}

static int attempt_allocate(struct request *request)
{
    const int rc = request_run(request, allocate);
    if (rc < 0)
        return rc;
    const uint64_t done = allocation_step(request);
    request->offset += done;
    request->length -= done;
    request->patience = (struct patience){0};
    if (request->length == 0)
        return 0;
    volume_wake(&request->server->fs.engine.volume);
    return -EINPROGRESS;
}

static void on_fallocate(fuse_req_t req, fuse_ino_t node, int mode, off_t offset, off_t length,
                         struct fuse_file_info *file)
{
    (void)file;
    static const struct operation operation = {.attempt = attempt_allocate};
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
