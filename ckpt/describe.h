/* Descriptors from the segment table and the log index.
 *
 * A segment whose entries are out of date keeps its descriptor, so the trees are only ever asked
 * about segments that they describe truly. */
#ifndef CKPT_DESCRIBE_H
#define CKPT_DESCRIBE_H

#include "ckpt/state.h"

/* Finds the descriptor of the segment that holds `key`, or makes it from the trees. */
int describe_segment(struct ckpt *ckpt, struct key key, struct segment **segment);
/* Drops the descriptor of an absent segment if the trees say all that it does. */
void describe_forget(struct ckpt *ckpt, struct segment *segment);

#endif
