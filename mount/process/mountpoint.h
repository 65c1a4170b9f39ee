/* Getting the host ready for a mount: the FUSE device and the directory. */
#ifndef MOUNT_PROCESS_MOUNTPOINT_H
#define MOUNT_PROCESS_MOUNTPOINT_H

#include "base/error.h"

#include <limits.h>
#include <stdbool.h>

/* Fails with advice if this process cannot use /dev/fuse. */
int mountpoint_check_fuse(struct error *error);

/* The absolute path of a directory, without a request to whatever is mounted there. */
int mountpoint_resolve(const char *dir, char absolute[PATH_MAX]);

/* Gives the absolute path of the directory `dir`, after unmounting any dead lapsefs mount there.
 * `claimed` is the device that the caller holds, so that no daemon can be serving it, or NULL. */
int mountpoint_prepare(const char *dir, const char *claimed, char path[PATH_MAX],
                       struct error *error);

/* Whether the device is mounted topmost there. */
bool mountpoint_holds(const char *path, const char *device);
/* Whether something other than the claimed device is mounted topmost there. It walks no path. */
bool mountpoint_is_taken(const char *path, const char *claimed);

#endif
