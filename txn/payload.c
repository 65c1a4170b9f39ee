#include "txn/payload.h"

#include "base/checksum.h"

#include <errno.h>

enum {
    TRANSFER_BLOCKS_MAX = 256
};

struct batch {
    uint32_t count;
    uint64_t blocks[TRANSFER_BLOCKS_MAX];
    const uint8_t *values[TRANSFER_BLOCKS_MAX];
};

static int flush_batch(struct txn *txn, struct batch *batch)
{
    if (batch->count == 0)
        return 0;
    struct transfer *transfer = transfer_new(&txn->engine->volume, batch->blocks, batch->count);
    if (!transfer)
        return -ENOMEM;
    for (uint32_t i = 0; i < batch->count; i++)
        memcpy(transfer_block(transfer, i), batch->values[i], BLOCK_BYTES);
    transfer->next = txn->plan.payloads;
    txn->plan.payloads = transfer;
    batch->count = 0;
    return 0;
}

int payload_prepare(struct txn *txn, uint64_t count)
{
    struct numbers *blocks = &txn->plan.blocks;
    if (count == 0 || numbers_reserve(blocks, (size_t)count) < 0)
        return count == 0 ? 0 : -ENOMEM;
    space_take(&txn->engine->ckpt.space, blocks->items, count);
    blocks->count = (size_t)count;

    struct batch batch;
    batch.count = 0;
    const uint64_t *block = blocks->items;
    for (struct write *write = changeset_first(&txn->changes); write;
         write = changeset_next(write)) {
        if (!write->plan.external)
            continue;
        struct item_extent extent = {.block = *block++};
        if (write->item->form != ITEM_RESERVED) {
            const uint8_t *value = item_value(write->item);
            extent.checksum = checksum(value, BLOCK_BYTES, txn->engine->volume.seed);
            batch.blocks[batch.count] = extent.block;
            batch.values[batch.count++] = value;
        }
        item_set_extent(write->item, extent);
        if (batch.count == TRANSFER_BLOCKS_MAX && flush_batch(txn, &batch) < 0)
            return -ENOMEM;
    }
    assert(block == blocks->items + count);
    return flush_batch(txn, &batch);
}

static struct transfer *next_transfer(struct txn *txn)
{
    struct transfer *transfer = txn->plan.payloads;
    if (transfer)
        txn->plan.payloads = transfer->next;
    return transfer;
}

void payload_start(struct txn *txn)
{
    assert(txn->plan.prepared);
    assert((txn->plan.blocks.count > 0) || !txn->plan.payloads);
    for (struct transfer *transfer; (transfer = next_transfer(txn));)
        wal_add_payload(&txn->engine->wal, transfer);
    numbers_free(&txn->plan.blocks);
}

void payload_undo(struct txn *txn)
{
    for (struct transfer *transfer; (transfer = next_transfer(txn));)
        transfer_free(transfer);
    space_untake(&txn->engine->ckpt.space, txn->plan.blocks.items, txn->plan.blocks.count);
    numbers_free(&txn->plan.blocks);
}
