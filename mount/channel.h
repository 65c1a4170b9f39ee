/* Reading requests from the kernel and writing replies, where libfuse's own way falls short. */
#ifndef MOUNT_CHANNEL_H
#define MOUNT_CHANNEL_H

#include "base/util.h"

struct server;

/* Makes replies quicker, where libfuse allows. Call it after mounting. */
int channel_take_over(struct server *server);

/* Reads a request into `buffer`, of CHANNEL_REQUEST_BYTES_MAX, and has it served. -EAGAIN: there
 * is none. -ENODEV: the connection has ended. */
int channel_serve_next(struct server *server, void *buffer);

#endif
