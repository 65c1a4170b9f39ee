/* Answering the calls that raise a commit's events: see cache/announce.h.
 *
 * A removal, a move or a creation needs the name as it was before the commit. So the announcing
 * thread finds the event's new name absent, and under its old name a stand-in: an empty node that
 * is in no store.
 *
 * 1. No call of that thread changes the store.
 * 2. The kernel may cache none of these answers. Any other caller looks the name up, and gets the
 *    truth.
 * 3. The kernel marks what it removes as dead. So a removal or a move succeeds only if its own
 *    lookup, under the same lock of the directory, has found the stand-in.
 * 4. A name that is truly a directory's, which the kernel knows, is not denied until that has been
 *    parked, with no lookup of it since.
 * 5. Nor is a name looked up from which a later commit has moved a directory, until that is parked.
 */
#ifndef MOUNT_UPCALL_STAND_IN_H
#define MOUNT_UPCALL_STAND_IN_H

#include "mount/upcall/upcall.h"

/* Whether the announcing thread has made it. */
bool stand_in_is_caller(const struct upcall *upcall);
/* The type to serve it by: its own, unless the announcing thread has made it. */
const struct upcall_type *stand_in_choose_type(struct upcall *upcall);

#endif
