/* Rolling back the latest commits, in place and without blocking.
 *
 * No superblock holds a commit that is not final, so the state before one is still on the device.
 * Nothing is undone record by record. So a rewind needs no old values, no log and no free block,
 * and works on a full or damaged store, where a compensating commit could not be made.
 *
 * 1. The store is suspended, so that calls wait, and what is in flight is left to end.
 * 2. The checkpoint under way is abandoned. The segments that it has rewritten, and those that the
 *    commits changed, leave memory. All others stay.
 * 3. A superblock is written that differs from the last only by the rollback span. A crash before
 *    it is durable finds all of the commits, and a crash after it finds none.
 * 4. The trees and free space are taken from that superblock, and the log's tail is adopted again.
 *    That frees every block that the commits or the abandoned checkpoint had taken.
 */
#ifndef CKPT_REWIND_H
#define CKPT_REWIND_H

#include "ckpt/state.h"

/* Rolls back commit `seq` and all later ones. They must be durable and not final, and no snapshot
 * may be open. `objects` is their count before that commit. An error fails the volume. */
void rewind_start(struct ckpt *ckpt, uint64_t seq, uint64_t objects);
/* Returns 0 once no rewind is under way, or -EIO if one has left the store unreadable. */
int rewind_await(struct ckpt *ckpt);
/* Returns whether there is more that it could do at once. */
bool rewind_step(struct ckpt *ckpt);

#endif
