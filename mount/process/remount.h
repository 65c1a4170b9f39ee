/* `mount -o remount`: changes the kernel's flags of a store that is being served.
 *
 * The daemon goes on with the options that it was started with, so a remount that asks for others
 * is refused, but for rw. The kernel tells a FUSE daemon nothing of a remount, so this does.
 */
#ifndef MOUNT_PROCESS_REMOUNT_H
#define MOUNT_PROCESS_REMOUNT_H

#include "mount/process/arguments.h"
#include "mount/process/served.h"

/* -EINVAL if an option is at fault. */
int remount(const struct arguments *arguments, struct error *error);

/* Applies the daemon's options to `wanted`, and then those of the command line, which must agree.
 * As on any file system, a flag of the kernel's that is not named goes back to its default. */
int remount_decide(const struct arguments *arguments, const struct served *served,
                   struct mount_options *wanted, bool *began_read_only, struct error *error);

#endif
