/* Restart: taking over the log that an earlier mount left.
 *
 * Only the unindexed tail is read before serving, and only to note which keys its blocks touch.
 * Working out whose records those are, and which segments the index has chains for, goes on while
 * serving. A segment that is wanted sooner searches that list for itself.
 */
#ifndef CKPT_ADOPT_H
#define CKPT_ADOPT_H

#include "ckpt/state.h"

/* Reads the log's unindexed tail. Blocks. */
int adopt_scan(struct ckpt *ckpt, struct error *error);
/* Forgets what is known of the tail. Each of its blocks must then go through adopt_records. */
void adopt_restart(struct ckpt *ckpt);
int adopt_records(struct ckpt *ckpt, struct wal_cursor *cursor, uint64_t position);
bool adopt_tail_is_done(const struct ckpt *ckpt);
/* Completes a segment's chain ahead of the adoption. */
int adopt_tail_for(struct ckpt *ckpt, struct segment *segment);
/* Returns whether there is more that it could do at once. */
bool adopt_step(struct ckpt *ckpt);

#endif
