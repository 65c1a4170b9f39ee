/* Asserting all the invariants of ckpt/, between steps. */
#ifndef CKPT_CHECK_H
#define CKPT_CHECK_H

#include "ckpt/state.h"

void ckpt_check(const struct ckpt *ckpt);

#endif
