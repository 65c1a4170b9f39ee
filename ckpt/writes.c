#include "ckpt/writes.h"

static void on_write(struct transfer *transfer, int result)
{
    struct ckpt *ckpt = transfer->context;
    ckpt->current.writes--;
    ckpt->current.writing_blocks -= transfer->count;
    transfer_free(transfer);
    if (result < 0)
        volume_fail(ckpt->volume, result, "writing a checkpoint");
}

void checkpoint_start(struct ckpt *ckpt, struct transfer *transfer, enum dev_opcode opcode)
{
    ckpt->current.writes++;
    ckpt->current.writing_blocks += transfer->count;
    transfer_start(transfer, opcode, on_write, ckpt);
}

void checkpoint_write(void *ckpt, struct transfer *transfer)
{
    checkpoint_start(ckpt, transfer, DEV_WRITE);
}
