/* `mount -o remount`: changes the kernel's flags of a store that is being served.
 *
 * The daemon goes on with the options that it was started with, so a remount that asks for others
 * is refused, but for rw. The kernel tells a FUSE daemon nothing of a remount, so this does.
 */
#ifndef MOUNT_PROCESS_REMOUNT_H
#define MOUNT_PROCESS_REMOUNT_H

#include "mount/process/arguments.h"

/* -EINVAL if an option is at fault. */
int remount(const struct arguments *arguments, struct error *error);

#endif
