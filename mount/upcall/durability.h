/* Syncing, on a member that may have lost changes which it had answered.
 *
 * A deposed primary rolls back the changes that no majority is known to hold. If it had answered
 * any of those, a sync of any file must not then pass for one of them. EIO goes to:
 *
 * 1. every caller, for as long as the member is a replica;
 * 2. once it is the primary again, the next caller, and the next for each file that was changed;
 * 3. and each process that made such a change, at its own next sync, whoever came before it.
 */
#ifndef MOUNT_UPCALL_DURABILITY_H
#define MOUNT_UPCALL_DURABILITY_H

#include "mount/upcall/upcall.h"

/* NULL if memory ran out. */
struct durability *durability_new(void);
/* Accepts NULL. */
void durability_free(struct durability *durability);

/* On a member: the upcall has committed this transaction. */
void durability_committed(const struct upcall *upcall, const struct txn *txn);
/* The commits from this one on are being rolled back. */
void durability_roll_back(struct server *server, uint64_t seq);
/* Has the reply wait for commit `seq`. -EIO if the caller must hear of a loss instead. */
int durability_sync(struct upcall *upcall, uint64_t seq);

#endif
