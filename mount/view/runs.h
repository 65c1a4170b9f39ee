/* What the daemon does for `lapsefs run`, beyond its transaction.
 *
 * 1. It notes which processes change the view, so that the run can tell a job that is half done
 *    from one that has nothing to do with the store.
 * 2. The run's output may go to a file of the store, by plain writes. Those are no conflict for its
 *    transaction, unless someone else has changed the file too, or the transaction has changed the
 *    file's content. So the file is as if it had been written after the commit.
 * 3. It notes the groups of the files that the view shows: see cli/run/groups.h.
 *
 * A view that no run follows costs none of this.
 */
#ifndef MOUNT_VIEW_RUNS_H
#define MOUNT_VIEW_RUNS_H

#include "fs/changes.h"
#include "fs/private_ioctl.h"

#include <sys/types.h>

struct run;

LIST_HEAD(run_list, run);

/* It joins the list if it has outputs. NULL if memory ran out. */
struct run *run_new(struct run_list *with_outputs, struct txn *txn, pid_t pid,
                    const struct private_ioc_follow *follow);
/* Accepts NULL. */
void run_free(struct run *run);

struct run_step {
    pid_t pid;
    const struct inode *inode; /* that it was about; its number may be 0 */
    bool written_back;         /* it is a mapped page's */
};

/* Call it before a step in the view ends with `result`. Returns the result to end it with. Accepts
 * NULL. */
int run_note_step(struct run *run, const struct run_step *step, int result);
/* A step in a view that is nested in the run's has succeeded. Accepts NULL. */
int run_note_nested_step(struct run *run, const struct run_step *step, bool has_written);
/* Whether the run's own output goes to this file, and is excused. Accepts NULL. */
bool run_has_output(const struct run *run, uint64_t ino);

/* Whether it is sealed, and only read to show its changes. Accepts NULL. */
bool run_is_in_review(const struct run *run);

struct run_watch {
    struct fs_observer observer;
    const struct run_list *runs;
    const struct txn *parent;
    pid_t pid;
};

/* The observer for a call by `pid`: the commit of a plain one, or a step in `parent`. NULL if no
 * run needs to hear of that. */
struct fs_observer *runs_watch(struct run_watch *watch, const struct run_list *runs,
                               const struct txn *parent, pid_t pid);

/* For the requests of fs/private_ioctl.h. */
void run_tell_activity(const struct run *run, struct private_ioc_activity *activity);
int run_seal(struct run *run, uint64_t changes);
void run_start_review(struct run *run);
bool run_has_met_group(const struct run *run, uint64_t gid);

#endif
