/* The sizes of what the kernel sends. */
#ifndef MOUNT_PROCESS_LIMITS_H
#define MOUNT_PROCESS_LIMITS_H

#include "base/util.h"

/* libfuse would choose 256 pages, however large a page is. The kernel refuses to hand any request
 * to a buffer that the largest write does not fit in. */
#define CHANNEL_WRITE_BYTES_MAX MIB
#define CHANNEL_REQUEST_BYTES_MAX (CHANNEL_WRITE_BYTES_MAX + 4 * KIB)

#endif
