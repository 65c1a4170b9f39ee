/* Bind mounts whose source has been removed, replaced or renamed by a commit.
 *
 * Linux mounts nothing on top of such a mount, and makes no copy of it. So the view cannot cover
 * it, and the command sees it read-only. Where the view hides its mount point, a copy of its
 * content stands in.
 */
#ifndef CLI_RUN_MOUNTS_STRANDED_H
#define CLI_RUN_MOUNTS_STRANDED_H

#include "base/result.h"
#include "cli/run/mounts/layout.h"
#include "include/lapsefs.h"

/* In the new mount namespace, just before the store is covered: copies the root of a mount, and
 * opens the copy with O_PATH. -E_CANNOT_COPY unless it is a regular file or a removed directory. */
int stranded_copy(const struct layout *layout, int root_fd);

/* Fails if the transaction has changed, by another name, a file that such a mount shows: the
 * command could have read the old content there. */
int stranded_check(const struct layout *layout, struct lapsefs_txn *txn, struct error *error);

#endif
