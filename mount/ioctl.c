/* Dispatching ioctls, and those that are about the store as a whole. */
#include "mount/ioctl.h"

#include "fs/private_ioctl.h"
#include "mount/gidmap.h"
#include "mount/relink.h"
#include "mount/status.h"
#include "mount/unwritten.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

struct handle *ioctl_handle(const struct request *request)
{
    return request->target.kind == NODE_INODE ? handle_find(request->server, request->file.fh)
                                              : NULL;
}

bool ioctl_may_write(const struct request *request)
{
    return request->target.kind == NODE_WRITER && (request->file.fh & HIDDEN_WRITER_HANDLE);
}

static int ioctl_info(struct request *request)
{
    const struct engine *engine = &request->server->fs.engine;
    const struct view *view = request->target.view;
    const bool read_only =
        !engine_is_writable(engine) || (view && (view->flags & LAPSEFS_READ_ONLY));
    struct lapsefs_ioc_info *info = IOCTL_ARGUMENT(request, struct lapsefs_ioc_info);
    *info = (struct lapsefs_ioc_info){
        .abi_version = LAPSEFS_ABI_VERSION,
        .flags =
            (view ? LAPSEFS_INFO_IN_TRANSACTION : 0) | (read_only ? LAPSEFS_INFO_READ_ONLY : 0),
        .commit = engine_number_of(engine, engine->wal.totals.seq),
        .pid = (uint32_t)getpid(),
    };
    memcpy(info->uuid, engine->ckpt.super.uuid, sizeof(info->uuid));
    (void)snprintf(info->control, sizeof(info->control), LAPSEFS_HIDDEN_NAME "/%" PRIu32,
                   request->uid);
    return 0;
}

static int ioctl_report(struct request *request)
{
    struct lapsefs_ioc_report *report = IOCTL_ARGUMENT(request, struct lapsefs_ioc_report);
    struct handle *handle = ioctl_handle(request);
    struct cluster *cluster = request->server->cluster;
    struct buffer text = {0};
    int rc = -EINVAL;
    if (!handle || report->reserved != 0)
        return handle ? -EINVAL : -EBADF;
    if (report->kind == LAPSEFS_REPORT_STATUS)
        rc = status_report(request->server, &text);
    else if (report->kind == LAPSEFS_REPORT_TRANSACTIONS)
        rc = status_transactions(request->server, request->uid, &text);
    else if (report->kind == LAPSEFS_REPORT_CHANGES)
        rc = ioctl_list_changes(request, report->id, &text);
    else if (report->kind == LAPSEFS_REPORT_MEMBERS)
        rc = cluster ? cluster->list_members(cluster, &text) : 0;
    if (rc == 0) {
        report->size = text.size;
        handle_set_buffer(request->server, handle, &text, request->uid);
    }
    buffer_free(&text);
    return rc;
}

static int check_administrator(const struct request *request)
{
    if (!ioctl_may_write(request))
        return -EBADF;
    return request->uid == 0 || request->uid == request->server->uid ? 0 : -EPERM;
}

static int ioctl_order(struct request *request)
{
    struct cluster *cluster = request->server->cluster;
    const struct lapsefs_ioc_order *order = IOCTL_ARGUMENT(request, struct lapsefs_ioc_order);
    const int rc = check_administrator(request);
    if ((order->order != LAPSEFS_ORDER_REMOVE && order->order != LAPSEFS_ORDER_PROMOTE) ||
        !memchr(order->address, '\0', sizeof(order->address)))
        return -EINVAL;
    if (rc < 0 || !cluster)
        return rc < 0 ? rc : -EOPNOTSUPP;
    return cluster->order(cluster, order, &request->offset);
}

static int ioctl_checkpoint(struct request *request)
{
    return fs_checkpoint(&request->server->fs, &request->retry.checkpoint_goal);
}

static int ioctl_grow(struct request *request)
{
    struct engine *engine = &request->server->fs.engine;
    uint64_t *bytes = IOCTL_ARGUMENT(request, uint64_t);
    if (request->phase == 0) {
        const uint64_t blocks = *bytes / BLOCK_BYTES;
        int rc = check_administrator(request);
        if (rc < 0)
            return rc;
        if (!volume_writable(&engine->volume))
            return -EROFS;
        if (*bytes != 0 && (blocks < engine->volume.blocks || blocks > SUPER_BLOCKS_MAX))
            return blocks > SUPER_BLOCKS_MAX ? -EFBIG : -EINVAL;
        rc = dev_resize(engine->volume.dev, blocks);
        if (rc < 0)
            return rc;
        request->length = blocks ? blocks : min_u64(engine->volume.dev->blocks, SUPER_BLOCKS_MAX);
        request->phase = 1;
    }
    const int rc = ckpt_grow(&engine->ckpt, request->length);
    if (rc == 0)
        *bytes = engine->volume.blocks * BLOCK_BYTES;
    return rc;
}

/* A request of variable size is listed with its least. */
static const struct command {
    uint32_t request;
    bool variable;
    int (*run)(struct request *request);
} commands[] = {
    {LAPSEFS_IOC_INFO, false, ioctl_info},
    {LAPSEFS_IOC_BEGIN, false, ioctl_begin},
    {LAPSEFS_IOC_COMMIT, false, ioctl_commit},
    {LAPSEFS_IOC_ABORT, false, ioctl_abort},
    {LAPSEFS_IOC_LOCK, false, ioctl_lock},
    {LAPSEFS_IOC_APPLY(sizeof(struct lapsefs_ioc_batch)), true, ioctl_apply},
    {LAPSEFS_IOC_BUFFER_PUT(sizeof(struct lapsefs_ioc_buffer)), true, ioctl_buffer_put},
    {LAPSEFS_IOC_BUFFER_GET(sizeof(struct lapsefs_ioc_buffer)), true, ioctl_buffer_get},
    {LAPSEFS_IOC_APPLY_BUFFER, false, ioctl_apply_buffer},
    {LAPSEFS_IOC_REPORT, false, ioctl_report},
    {LAPSEFS_IOC_SYNC, false, ioctl_sync},
    {LAPSEFS_IOC_CHECKPOINT, false, ioctl_checkpoint},
    {LAPSEFS_IOC_GROW, false, ioctl_grow},
    {LAPSEFS_IOC_WAIT, false, ioctl_wait},
    {LAPSEFS_IOC_ORDER, false, ioctl_order},
    {LAPSEFS_IOC_ORIGIN, false, ioctl_origin},
    {LAPSEFS_IOC_CATCH_UP, false, ioctl_catch_up},
    {PRIVATE_IOC_PARENT, false, relink_ioctl_parent},
    {PRIVATE_IOC_FOLLOW, false, run_ioctl_follow},
    {PRIVATE_IOC_ACTIVITY, false, run_ioctl_activity},
    {PRIVATE_IOC_SEAL, false, run_ioctl_seal},
    {PRIVATE_IOC_MAP_GROUPS, false, gidmap_ioctl},
    {PRIVATE_IOC_HAS_MET_GROUP, false, run_ioctl_has_met_group},
};

static const struct command *command_for(uint32_t number)
{
    for (size_t i = 0; _IOC_TYPE(number) == LAPSEFS_IOC_TYPE && i < ARRAY_COUNT(commands); i++) {
        if (_IOC_NR(commands[i].request) == _IOC_NR(number))
            return &commands[i];
    }
    return NULL;
}

static int attempt(struct request *request)
{
    const uint32_t number = request->flags;
    const struct command *command = command_for(number);
    const bool through_directory = request->target.kind == NODE_INODE && ioctl_handle(request);
    if (!command ||
        (!through_directory && request->target.kind != NODE_WRITER && command->run != ioctl_origin))
        return -ENOTTY;
    const size_t size = _IOC_SIZE(number);
    const size_t least = _IOC_SIZE(command->request);
    if (_IOC_DIR(number) != _IOC_DIR(command->request) || size < least ||
        (size > least && !command->variable) ||
        request->size != (_IOC_DIR(number) & _IOC_WRITE ? size : 0))
        return -EINVAL;

    if (request->out.size < size) {
        if (buffer_reserve(&request->out, size) < 0)
            return -ENOMEM;
        memset(request->out.bytes, 0, size);
        (void)buffer_append(&request->out, request->data, request->size);
        request->out.size = size;
    }
    return unwritten_comes_first(request) ? wait_for(request_waits(request), WAIT_KERNEL,
                                                     wait_subject(&request->server->mapped))
                                          : command->run(request);
}

static void reply(struct request *request)
{
    const size_t size = _IOC_DIR(request->flags) & _IOC_READ ? request->out.size : 0;
    /* The kernel sends ioctls of its own, and takes a result with too little data for EIO. */
    if (request->result == -ENOTTY)
        (void)fuse_reply_err(request->req, ENOTTY);
    else
        (void)fuse_reply_ioctl(request->req, request->result, request->out.bytes, size);
}

static void on_ioctl(fuse_req_t req, fuse_ino_t node, unsigned int number, void *argument,
                     struct fuse_file_info *file, unsigned int flags, const void *in,
                     size_t in_size, size_t out_size)
{
    (void)argument;
    (void)flags;
    (void)out_size;
    static const struct operation operation = {
        .attempt = attempt, .reply = reply, .replies_to_errors = true};
    request_serve(req, &operation,
                  &(struct request){
                      .node = node, .flags = number, .data = in, .size = in_size, .file = *file});
}

void ops_add_ioctl(struct fuse_lowlevel_ops *ops)
{
    ops->ioctl = on_ioctl;
}
