/* Reading requests from the kernel and writing replies, where libfuse's own way falls short. */
#ifndef MOUNT_CHANNEL_H
#define MOUNT_CHANNEL_H

#include "mount/state.h"

/* Call it after mounting, and before the handshake. */
int channel_take_over(struct server *server);

#endif
