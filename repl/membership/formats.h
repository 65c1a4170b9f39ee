/* Upgrading a cluster's format.
 *
 * 1. Every message carries the format of its sender's store. A member that hears of a newer one
 *    upgrades its own store first, and treats the message as lost. So no store ever holds what its
 *    superblock does not allow, and one upgraded member brings along all the others, joiners too.
 * 2. A release that does not know that format drops the message. It is cut off, and never misreads.
 * 3. So the first member upgrades only when all the others have said that they can.
 */
#ifndef REPL_MEMBERSHIP_FORMATS_H
#define REPL_MEMBERSHIP_FORMATS_H

#include "repl/transport/message.h"

struct repl;
struct formats;

struct formats *formats_new(void);

/* Returns 0 once the cluster has the newest format. *deadline_ns starts as 0.
 *
 * -EBUSY: this member is fetching segments. -ETIMEDOUT: the member at `address` has not said that
 * it can, and nothing has changed. */
int repl_upgrade(struct repl *repl, uint64_t *deadline_ns, char address[NET_ADDRESS_BYTES]);

/* Whether the message may be read. If not, this member has begun to upgrade. */
bool formats_admit(struct repl *repl, const struct envelope *envelope);
void formats_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in);

#endif
