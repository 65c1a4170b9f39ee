/* Restoring the segments that nobody has asked for, hottest first, until memory is nearly full.
 *
 * It goes in passes, each in key order, so it needs no sorting and reads the device in long runs.
 * A census finds which heats the segments have, and each of those has a pass.
 * Beside commits it restores one segment at a time, and rests twice as long as that took.
 */
#ifndef CKPT_BACKGROUND_H
#define CKPT_BACKGROUND_H

#include "ckpt/state.h"

void background_start(struct ckpt *ckpt, enum recovery_mode mode);
uint64_t background_step(struct ckpt *ckpt);

#endif
