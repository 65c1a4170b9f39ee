/* Reading requests from the kernel and writing replies, where libfuse's own way falls short. */
#ifndef MOUNT_CHANNEL_H
#define MOUNT_CHANNEL_H

#include "base/util.h"

struct server;

/* libfuse would choose 256 pages, however large a page is. The kernel refuses to hand any request
 * to a buffer that the largest write does not fit in. */
#define CHANNEL_WRITE_BYTES_MAX MIB
#define CHANNEL_REQUEST_BYTES_MAX (CHANNEL_WRITE_BYTES_MAX + 4 * KIB)

/* What a write or a truncation says of its caller's CAP_FSETID. */
enum channel_fsetid {
    CHANNEL_FSETID_UNSAID,
    CHANNEL_FSETID_HELD,
    CHANNEL_FSETID_LACKED
};

/* Makes replies quicker, where libfuse allows. Call it after mounting. */
int channel_take_over(struct server *server);

/* Reads a request into `buffer`, of CHANNEL_REQUEST_BYTES_MAX, and has it served. -EAGAIN: there
 * is none. -ENODEV: the connection has ended. */
int channel_serve_next(struct server *server, void *buffer);

#endif
