/* Ending a parked request's wait because its caller has a signal. */
#ifndef MOUNT_INTERRUPT_H
#define MOUNT_INTERRUPT_H

#include "mount/request.h"

/* Comes after each attempt that leaves the request parked. */
void interrupt_allow(struct request *request);
/* Whether the request must fail with EINTR in place of its next attempt. */
bool interrupt_is_due(struct request *request);

#endif
