/* What the daemon does for `lapsefs run`, beyond its transaction.
 *
 * 1. It notes which processes change the view, so that the run can tell a job that is half done
 *    from one that has nothing to do with the store.
 * 2. The run's output may go to a file of the store, by plain writes. Those are no conflict for its
 *    transaction, unless someone else has changed the file too, or the transaction has changed the
 *    file's content. So the file is as if it had been written after the commit.
 * 3. It notes the groups of the files that the view shows: see cli/groups.h.
 *
 * A view that no run follows costs none of this.
 */
#ifndef MOUNT_RUNS_H
#define MOUNT_RUNS_H

#include "fs/changes.h"

struct request;
struct run;
struct view;

LIST_HEAD(run_list, run);

/* Call it before a step in the view ends with `result`. Returns the result to end it with. */
int run_note_step(const struct request *request, struct view *view, int result);

/* Whether the run's own output goes to this file, and is excused. Accepts NULL. */
bool run_has_output(const struct run *run, uint64_t ino);

/* Fills in an observer for the commit of a plain call. NULL if no run needs to hear of that. */
struct fs_observer *runs_observer(struct request *request, struct fs_observer *observer);

/* Accepts NULL. */
void run_free(struct run *run);

/* The requests of fs/private_ioctl.h. */
int run_ioctl_follow(struct request *request);
int run_ioctl_activity(struct request *request);
int run_ioctl_seal(struct request *request);
int run_ioctl_has_met_group(struct request *request);

#endif
