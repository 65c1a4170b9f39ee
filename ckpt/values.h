/* Bringing external values into memory.
 *
 * Items may be replaced or evicted while their blocks are read, so a load finds them again by key.
 */
#ifndef CKPT_VALUES_H
#define CKPT_VALUES_H

#include "ckpt/state.h"

/* Each starts reading the values that are not loaded, of resident segments. */
int values_load_range(struct ckpt *ckpt, struct key_range range, bool background);
void values_load_segment(struct ckpt *ckpt, const struct segment *segment, bool background);

#endif
