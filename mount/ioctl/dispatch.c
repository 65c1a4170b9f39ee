#include "mount/ioctl/dispatch.h"

#include "fs/private_ioctl.h"
#include "mount/ioctl/flags.h"
#include "mount/ioctl/ioctl.h"
#include "mount/ioctl/shutdown.h"
#include "mount/upcall/serve.h"
#include "mount/upcall/unwritten.h"

#include <errno.h>

/* A request of variable size is listed with its least. */
static const struct command {
    uint32_t request;
    bool variable;
    int (*run)(struct upcall *upcall);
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
    {LAPSEFS_IOC_QUEUE, false, ioctl_queue},
    {LAPSEFS_IOC_REPORT, false, ioctl_report},
    {LAPSEFS_IOC_SYNC, false, ioctl_sync},
    {LAPSEFS_IOC_CHECKPOINT, false, ioctl_checkpoint},
    {LAPSEFS_IOC_GROW, false, ioctl_grow},
    {LAPSEFS_IOC_UPGRADE, false, ioctl_upgrade},
    {LAPSEFS_IOC_SCRUB, false, ioctl_scrub},
    {LAPSEFS_IOC_WAIT, false, ioctl_wait},
    {LAPSEFS_IOC_ORDER, false, ioctl_order},
    {LAPSEFS_IOC_ORIGIN, false, ioctl_origin},
    {LAPSEFS_IOC_CATCH_UP, false, ioctl_catch_up},
    {PRIVATE_IOC_OPTIONS, false, ioctl_options},
    {PRIVATE_IOC_DEVICE, false, ioctl_device},
    {PRIVATE_IOC_WRITABLE, false, ioctl_writable},
    {PRIVATE_IOC_REMOUNTED, false, ioctl_remounted},
    {PRIVATE_IOC_PLACE, false, ioctl_place},
    {PRIVATE_IOC_PARENT, false, ioctl_parent},
    {PRIVATE_IOC_GENERATION, false, ioctl_generation},
    {PRIVATE_IOC_FOLLOW, false, ioctl_follow},
    {PRIVATE_IOC_ACTIVITY, false, ioctl_activity},
    {PRIVATE_IOC_SEAL, false, ioctl_seal},
    {PRIVATE_IOC_MAP_GROUPS, false, ioctl_map_groups},
    {PRIVATE_IOC_HAS_MET_GROUP, false, ioctl_has_met_group},
    {PRIVATE_IOC_REVIEW, false, ioctl_review},
};

static const struct command *command_for(uint32_t number)
{
    for (size_t i = 0; _IOC_TYPE(number) == LAPSEFS_IOC_TYPE && i < ARRAY_COUNT(commands); i++) {
        if (_IOC_NR(commands[i].request) == _IOC_NR(number))
            return &commands[i];
    }
    return NULL;
}

static int attempt(struct upcall *upcall)
{
    const uint32_t number = upcall->request.op.flags;
    if (flags_is_ioctl(number))
        return flags_ioctl(upcall, number);
    if (number == SHUTDOWN_IOCTL)
        return shutdown_ioctl(upcall);
    const struct command *command = command_for(number);
    const bool through_directory = upcall->target.kind == NODE_INODE && ioctl_handle(upcall);
    if (!command ||
        (!through_directory && upcall->target.kind != NODE_WRITER && command->run != ioctl_origin))
        return -ENOTTY;
    const size_t size = _IOC_SIZE(number);
    const size_t least = _IOC_SIZE(command->request);
    if (_IOC_DIR(number) != _IOC_DIR(command->request) || size < least ||
        (size > least && !command->variable) ||
        upcall->request.op.size != (_IOC_DIR(number) & _IOC_WRITE ? size : 0))
        return -EINVAL;

    if (upcall->request.answer.bytes.size < size) {
        if (buffer_reserve(&upcall->request.answer.bytes, size) < 0)
            return -ENOMEM;
        memset(upcall->request.answer.bytes.bytes, 0, size);
        (void)buffer_append(&upcall->request.answer.bytes, upcall->request.op.data,
                            upcall->request.op.size);
        upcall->request.answer.bytes.size = size;
    }
    const int rc = unwritten_await_earlier(upcall);
    return rc < 0 ? rc : command->run(upcall);
}

static void reply(struct upcall *upcall)
{
    const size_t size =
        _IOC_DIR(upcall->request.op.flags) & _IOC_READ ? upcall->request.answer.bytes.size : 0;
    /* The kernel sends ioctls of its own, and takes a result with too little data for EIO. */
    const int result = upcall->request.answer.result;
    if (result == -ENOTTY || (result < 0 && flags_is_ioctl(upcall->request.op.flags)))
        (void)fuse_reply_err(upcall->req, -result);
    else
        (void)fuse_reply_ioctl(upcall->req, upcall->request.answer.result,
                               upcall->request.answer.bytes.bytes, size);
}

static void on_ioctl(fuse_req_t req, fuse_ino_t node, unsigned int number, void *argument,
                     struct fuse_file_info *file, unsigned int flags, const void *in,
                     size_t in_size, size_t out_size)
{
    (void)flags;
    (void)out_size;
    static const struct upcall_type type = {
        .attempt = attempt, .reply = reply, .replies_to_errors = true};
    upcall_serve(req, &type,
                 &(struct upcall){.request.op = {.flags = number,
                                                 .data = in,
                                                 .size = in_size,
                                                 .offset = (uintptr_t)argument},
                                  .node = node,
                                  .file = *file});
}

void ops_add_ioctl(struct fuse_lowlevel_ops *ops)
{
    ops->ioctl = on_ioctl;
}
