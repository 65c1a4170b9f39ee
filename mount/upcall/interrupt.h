/* Ending a parked request's wait because its caller has a signal.
 *
 * 1. Any signal ends a wait for a lock or for a commit number, with EINTR.
 * 2. Any other wait is ended only by a signal that will kill the caller, as a wait for a disk is.
 *    Programs do not expect EINTR there, and a dying one never sees it.
 * 3. Invalidations are always waited for. Whoever sees the caller die can then rely on seeing all
 *    of its commit or none of it.
 */
#ifndef MOUNT_UPCALL_INTERRUPT_H
#define MOUNT_UPCALL_INTERRUPT_H

#include "mount/upcall/upcall.h"

/* Comes before the request is parked. */
void interrupt_allow(struct upcall *upcall);
/* Whether the request must fail with EINTR in place of its next attempt. */
bool interrupt_is_due(struct upcall *upcall);
/* Whether its caller is about to die. */
bool interrupt_is_fatal(struct upcall *upcall);
/* For a request's retry. During an attempt no notice of a signal is read, so this looks. */
bool interrupt_is_caller_dying(struct retry_state *retry);

#endif
