/* The entry that makes a plain `umount` wait for the daemon.
 *
 * For root, umount(8) takes a mount's type from statfs, which says only "fuse", and so never looks
 * for our helper. It does honour helper= in utab, util-linux's table of options that the kernel
 * does not keep. The line is written here because loading libmount and the libraries behind it
 * would slow every restart.
 *
 * A store's first mount holds the device, so any other entry about that device is stale and goes.
 */
#ifndef MOUNT_PROCESS_UTAB_H
#define MOUNT_PROCESS_UTAB_H

#include <stdbool.h>

/* `options` may be NULL. */
int utab_add(const char *device, const char *dir, const char *options, bool is_first);
int utab_remove(const char *device);

#endif
