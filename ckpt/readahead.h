/* Loading a value that a call needs, with those that it will probably need next. */
#ifndef CKPT_READAHEAD_H
#define CKPT_READAHEAD_H

#include "ckpt/state.h"

/* The store's `load`. */
int readahead_load(void *context, struct item *item);

#endif
