#include "ckpt/upgrade.h"

#include <errno.h>

static const char doing[] = "upgrading the format";

int ckpt_upgrade(struct ckpt *ckpt)
{
    if ((ckpt->super.incompat & SUPER_INCOMPAT_NEWEST) == SUPER_INCOMPAT_NEWEST)
        return 0;
    if (!volume_writable(ckpt->volume))
        return -EROFS;
    if (ckpt->upgrade == UPGRADE_IDLE)
        ckpt->upgrade = UPGRADE_WANTED;
    return wait_for(&ckpt->volume->waits, WAIT_ROOM, 0);
}

static void advance(struct super *super)
{
    super->generation++;
    super->incompat |= SUPER_INCOMPAT_NEWEST;
}

static void on_superblock(struct transfer *transfer, int result)
{
    struct ckpt *ckpt = transfer->context;
    assert(ckpt->upgrade == UPGRADE_WRITING && ckpt->current.phase != CHECKPOINT_SWITCHING);
    transfer_free(transfer);
    ckpt->upgrade = UPGRADE_IDLE;
    waits_wake(&ckpt->volume->waits, WAIT_ROOM, 0);
    if (result < 0) {
        volume_fail(ckpt->volume, result, doing);
        return;
    }
    for (struct keymap_node *at = keymap_first(&ckpt->store->segments); at; at = keymap_next(at)) {
        if (segment_of(at)->generation > ckpt->super.generation)
            segment_of(at)->generation++;
    }
    advance(&ckpt->super);
    advance(&ckpt->current.next);
    wal_follow_superblock(ckpt->wal, &ckpt->super);
}

bool upgrade_step(struct ckpt *ckpt)
{
    if (ckpt->upgrade != UPGRADE_WANTED || ckpt->current.phase == CHECKPOINT_SWITCHING ||
        ckpt->scrub_transfers > 0 || !volume_writable(ckpt->volume))
        return ckpt->upgrade == UPGRADE_WRITING;
    struct super next = ckpt->super;
    advance(&next);
    struct transfer *transfer = super_transfer(ckpt->volume, &next);
    if (!transfer) {
        volume_fail(ckpt->volume, -ENOMEM, doing);
        return false;
    }
    ckpt->upgrade = UPGRADE_WRITING;
    transfer_start(transfer, DEV_WRITE_SYNC, on_superblock, ckpt);
    return true;
}
