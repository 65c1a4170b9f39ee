/* chown in a run whose user namespace lacks the user's supplementary groups, because the daemon
 * could not map them: see mount/caller/gidmap.h.
 *
 * There each such group shows as the overflow group, and the kernel refuses a chown to it or to its
 * true number. sed -i and cp -p ignore that. So `lapsefs run`, which is outside, makes the call.
 *
 * 1. A true number needs no more.
 * 2. The overflow group stands for that of the file that the caller is copying, if it has just one
 *    such group among the files that it has open for reading.
 * 3. Otherwise, if the command has met one of the user's groups, the run fails rather than guess.
 * If it has not, the call fails as it would for a stranger's group, and the run says so.
 */
#ifndef CLI_RUN_GROUPS_H
#define CLI_RUN_GROUPS_H

#include "base/error.h"
#include "cli/run/intercept/intercept.h"

struct groups;

int groups_open(int view_fd, struct groups **out);
void groups_close(struct groups *groups);

/* It is empty for a user with no other group, and for root. */
struct intercept_table groups_table(struct groups *groups);

/* Once the interceptor has stopped. Fails if the transaction must not commit. */
int groups_check(const struct groups *groups, struct error *error);

#endif
