#include "fsck/blocks.h"

#include "fsck/findings.h"

struct transfer *blocks_read(struct check *check, const uint64_t *blocks, uint32_t count)
{
    struct transfer *transfer = transfer_new(&check->volume, blocks, count);
    if (transfer)
        (void)transfer_run(transfer, DEV_READ); /* the checksums decide */
    else
        fsck_ok(check, -ENOMEM);
    return transfer;
}

struct transfer *blocks_read_stripe(struct check *check, const struct stripe *stripe,
                                    const char *what)
{
    struct transfer *transfer = blocks_read(check, stripe->blocks, stripe_blocks(stripe));
    int32_t bad;
    if (!transfer || stripe_mend(stripe, transfer, &bad) < 0) {
        transfer_free(transfer);
        return NULL;
    }
    if (bad >= 0 &&
        blocks_patch(check, stripe->blocks[bad], transfer_block(transfer, (uint64_t)bad)))
        findings_add(check, FSCK_REDUNDANCY,
                     "block %" PRIu64 ", of %s, is damaged; its redundancy restores it",
                     stripe->blocks[bad], what);
    return transfer;
}

bool blocks_patch(struct check *check, uint64_t block, const uint8_t *bytes)
{
    if (idmap_find(&check->patches, block))
        return false;
    uint8_t *copy = malloc(BLOCK_BYTES);
    struct idmap_slot *slot = copy ? idmap_ensure(&check->patches, block) : NULL;
    if (!slot) {
        free(copy);
        return fsck_ok(check, -ENOMEM);
    }
    slot->pointer = memcpy(copy, bytes, BLOCK_BYTES);
    return true;
}

void blocks_own(struct check *check, const uint64_t *blocks, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (bitmap_add(&check->owned, blocks[i]) || idmap_find(&check->shared, blocks[i]))
            continue;
        fsck_ok(check, idmap_ensure(&check->shared, blocks[i]) ? 0 : -ENOMEM);
        findings_add(check, FSCK_SHARED, "block %" PRIu64 " has more than one owner", blocks[i]);
    }
}
