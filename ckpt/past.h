/* Reading a segment as it was before a commit that is not final, without blocking.
 *
 * It is restored a second time, into a store of its own, from an older image and the log's records
 * up to that commit. A reader holds one segment at a time.
 */
#ifndef CKPT_PAST_H
#define CKPT_PAST_H

#include "ckpt/state.h"

struct past_reader;

/* NULL if memory ran out. */
struct past_reader *past_reader_new(struct ckpt *ckpt);
/* Nothing may be in flight on the device. Accepts NULL. */
void past_reader_free(struct past_reader *reader);

/* Narrows `range` to the segment that held `key` before commit `seq`, and appends the portable
 * records of what it held. May return -E_WAIT. */
int past_read(struct past_reader *reader, uint64_t seq, struct key key, struct key_range *range,
              struct buffer *records);

#endif
