/* --confine: keeping a command from changing files outside its transaction.
 *
 * No one mechanism is enough, so a run has all of these or does not start:
 *
 * 1. Every mount but the views is read-only. That alone stops chmod, chown and utimes.
 * 2. Landlock allows writes only to the views, the scratch space and the usual devices. That stops
 *    writes to other devices, and the ways back to the caller's own mounts: /proc/PID/root, and
 *    opening an inherited descriptor anew.
 * 3. The command inherits no directory, which would be such a way too.
 * 4. It keeps only capabilities that cannot undo the rest.
 *
 * Servers, the network and descriptors that the caller has opened for writing stay within reach.
 */
#ifndef CLI_RUN_MOUNTS_CONFINE_H
#define CLI_RUN_MOUNTS_CONFINE_H

#include "base/error.h"
#include "cli/run/mounts/layout.h"

struct confinement {
    /* An empty directory on which the command's $TMPDIR is mounted. NULL if the caller's temporary
     * directory is in the store, and so needs no stand-in. */
    char *scratch;
};

/* Before the run, in its working directory. Close it whatever the result. */
int confine_open(struct confinement *confinement, struct error *error);
void confine_close(struct confinement *confinement);

/* In the new mount namespace, with its capabilities, once the views cover the store. After a
 * failure the process is fit only to exit. */
int confine_enter(const struct confinement *confinement, const struct layout *layout,
                  struct error *error);

#endif
