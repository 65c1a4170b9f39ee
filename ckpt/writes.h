/* The transfers that a checkpoint's superblock must wait for. A failure fails the store. */
#ifndef CKPT_WRITES_H
#define CKPT_WRITES_H

#include "ckpt/state.h"

/* Each takes over the transfer. */
void checkpoint_start(struct ckpt *ckpt, struct transfer *transfer, enum dev_opcode opcode);
void checkpoint_write(void *ckpt, struct transfer *transfer);

#endif
