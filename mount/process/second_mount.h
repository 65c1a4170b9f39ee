/* Mounting a store that is mounted already. As with any file system on a device, that shows the
 * same files in a second place: here, by a copy of the first mount, which the same daemon serves.
 */
#ifndef MOUNT_PROCESS_SECOND_MOUNT_H
#define MOUNT_PROCESS_SECOND_MOUNT_H

#include "mount/process/arguments.h"

/* `device` and `dir` are absolute. -EBUSY, with no message, unless root is serving the device
 * elsewhere in this mount namespace, and as writable as is asked for. */
int second_mount(const struct arguments *arguments, const char *device, const char *dir,
                 struct error *error);

#endif
