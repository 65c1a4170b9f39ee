/* Putting a process inside a transaction, absolute paths included. */
#ifndef CLI_RUN_MOUNTS_NAMESPACE_H
#define CLI_RUN_MOUNTS_NAMESPACE_H

#include "base/error.h"
#include "cli/run/intercept/intercept.h"
#include "cli/run/mounts/confine.h"
#include "cli/run/mounts/layout.h"

/* Moves the calling process to a mount namespace of its own, where the view covers every mount of
 * the store, and back into its working directory. It gains no capability. After a failure the
 * process is fit only to exit. `confinement` may be NULL. -E_MOVED: a mount is no longer where the
 * layout has it, which another survey may mend. */
int namespace_enter(const struct layout *layout, int view_fd, const struct interceptor *interceptor,
                    const struct confinement *confinement, struct error *error);

#endif
