/* The ioctls that are about the store as a whole. */
#include "mount/ioctl/ioctl.h"

#include "mount/ioctl/status.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#define SCRUB_SLICE_NS (100 * NS_PER_MS)

int ioctl_info(struct upcall *upcall)
{
    const struct engine *engine = &upcall->server->fs.engine;
    const struct view *view = upcall_view(upcall);
    const bool read_only =
        !engine_is_writable(engine) || (view && (view->flags & LAPSEFS_READ_ONLY));
    struct lapsefs_ioc_info *info = IOCTL_ARGUMENT(upcall, struct lapsefs_ioc_info);
    *info = (struct lapsefs_ioc_info){
        .abi_version = LAPSEFS_ABI_VERSION,
        .flags =
            (view ? LAPSEFS_INFO_IN_TRANSACTION : 0) | (read_only ? LAPSEFS_INFO_READ_ONLY : 0),
        .commit = engine_number_of(engine, engine_latest_seq(engine)),
        .pid = (uint32_t)getpid(),
    };
    memcpy(info->uuid, engine_super(engine)->uuid, sizeof(info->uuid));
    (void)snprintf(info->control, sizeof(info->control), LAPSEFS_HIDDEN_NAME "/%" PRIu32,
                   upcall->request.who.uid);
    return 0;
}

int ioctl_report(struct upcall *upcall)
{
    struct lapsefs_ioc_report *report = IOCTL_ARGUMENT(upcall, struct lapsefs_ioc_report);
    struct handle *handle = ioctl_handle(upcall);
    struct cluster *cluster = upcall->server->cluster;
    struct buffer text = {0};
    int rc = -EINVAL;
    if (!handle || report->reserved != 0)
        return handle ? -EINVAL : -EBADF;
    if (report->kind == LAPSEFS_REPORT_STATUS)
        rc = status_report(upcall->server, &text);
    else if (report->kind == LAPSEFS_REPORT_TRANSACTIONS)
        rc = status_transactions(upcall->server, upcall->request.who.uid, &text);
    else if (report->kind == LAPSEFS_REPORT_CHANGES)
        rc = ioctl_list_changes(upcall, report->id, &text);
    else if (report->kind == LAPSEFS_REPORT_MEMBERS)
        rc = cluster ? cluster->list_members(cluster, &text) : 0;
    if (rc == 0) {
        report->size = text.size;
        handle_set_buffer(&upcall->server->views, handle, &text, upcall->request.who.uid);
    }
    buffer_free(&text);
    return rc;
}

static int check_administrator(const struct upcall *upcall)
{
    if (!ioctl_may_write(upcall))
        return -EBADF;
    return upcall->request.who.uid == 0 || upcall->request.who.uid == upcall->server->uid ? 0
                                                                                          : -EPERM;
}

int ioctl_order(struct upcall *upcall)
{
    struct cluster *cluster = upcall->server->cluster;
    const struct lapsefs_ioc_order *order = IOCTL_ARGUMENT(upcall, struct lapsefs_ioc_order);
    const int rc = check_administrator(upcall);
    if ((order->order != LAPSEFS_ORDER_REMOVE && order->order != LAPSEFS_ORDER_PROMOTE) ||
        !memchr(order->address, '\0', sizeof(order->address)))
        return -EINVAL;
    if (rc < 0 || !cluster)
        return rc < 0 ? rc : -EOPNOTSUPP;
    return cluster->order(cluster, order, &upcall->deadline_ns);
}

int ioctl_checkpoint(struct upcall *upcall)
{
    return fs_checkpoint(&upcall->server->fs, &upcall->request.retry.checkpoint_goal);
}

int ioctl_grow(struct upcall *upcall)
{
    struct engine *engine = &upcall->server->fs.engine;
    uint64_t *bytes = IOCTL_ARGUMENT(upcall, uint64_t);
    if (upcall->phase == 0) {
        const uint64_t blocks = *bytes / BLOCK_BYTES;
        int rc = check_administrator(upcall);
        if (rc < 0)
            return rc;
        if (!volume_writable(&engine->volume))
            return -EROFS;
        if (*bytes != 0 && (blocks < engine_super(engine)->blocks || blocks > SUPER_BLOCKS_MAX))
            return blocks > SUPER_BLOCKS_MAX ? -EFBIG : -EINVAL;
        rc = dev_resize(engine_dev(engine), blocks);
        if (rc < 0)
            return rc;
        upcall->cursor = blocks ? blocks : min_u64(engine_dev(engine)->blocks, SUPER_BLOCKS_MAX);
        upcall->phase = 1;
    }
    const int rc = ckpt_grow(&engine->ckpt, upcall->cursor);
    if (rc == 0)
        *bytes = engine_super(engine)->blocks * BLOCK_BYTES;
    return rc;
}

int ioctl_upgrade(struct upcall *upcall)
{
    struct engine *engine = &upcall->server->fs.engine;
    struct cluster *cluster = upcall->server->cluster;
    struct lapsefs_ioc_upgrade *upgrade = IOCTL_ARGUMENT(upcall, struct lapsefs_ioc_upgrade);
    int rc = upgrade->reserved == 0 ? check_administrator(upcall) : -EINVAL;
    if (rc < 0)
        return rc;
    if (upcall->cursor == 0)
        upcall->cursor = engine_format(engine);
    *upgrade = (struct lapsefs_ioc_upgrade){.old_format = (uint32_t)upcall->cursor};
    rc = cluster ? cluster->upgrade(cluster, &upcall->deadline_ns, upgrade->member)
                 : ckpt_upgrade(&engine->ckpt);
    upgrade->format = engine_format(engine);
    return rc;
}

static int begin_scrub(struct upcall *upcall)
{
    const struct cluster *cluster = upcall->server->cluster;
    return cluster && !cluster->complete ? -EBUSY : scrub_begin(&upcall->server->fs.engine.ckpt);
}

int ioctl_scrub(struct upcall *upcall)
{
    struct engine *engine = &upcall->server->fs.engine;
    struct lapsefs_ioc_scrub *scrub = IOCTL_ARGUMENT(upcall, struct lapsefs_ioc_scrub);
    if ((scrub->flags & ~LAPSEFS_SCRUB_BEGIN) || scrub->reserved != 0)
        return -EINVAL;
    int rc = check_administrator(upcall);
    if (rc == 0 && (scrub->flags & LAPSEFS_SCRUB_BEGIN))
        rc = begin_scrub(upcall);
    if (rc < 0)
        return rc;
    scrub->flags = 0;
    const uint64_t until_ns = upcall->request.arrived_ns + SCRUB_SLICE_NS;
    rc = scrub_advance(&engine->ckpt);
    if (rc == -E_WAIT && engine_now_ns(engine) < until_ns)
        return wait_until(engine_waits(engine), until_ns);
    const struct scrub_counts counts = scrub_counts(&engine->ckpt);
    *scrub = (struct lapsefs_ioc_scrub){.flags = rc == 0 ? LAPSEFS_SCRUB_DONE : 0,
                                        .checked_bytes = counts.checked * BLOCK_BYTES,
                                        .total_bytes = counts.total * BLOCK_BYTES,
                                        .repaired = counts.repaired,
                                        .lost = counts.lost};
    return rc == -E_WAIT ? 0 : rc;
}
