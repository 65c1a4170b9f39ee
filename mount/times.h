/* Whether a commit moves its modification times, and making sure that programs meet the new ones.
 * fs/stamps.h has the rules of the move.
 *
 * Ninja, git and Python record the times that they see, and take a moved one for a change. So
 * modification times stay where a transaction may have recorded one and nobody can have missed it:
 *
 * 1. It has asked for the attributes of a file that it had stamped, and has written after that.
 * 2. Since its first stamp, no request has come for anything in the store but its own view.
 */
#ifndef MOUNT_TIMES_H
#define MOUNT_TIMES_H

#include "fs/changes.h"

struct request;
struct server;

/* Zeroed memory is its first state. */
struct times {
    uint64_t lone_view; /* the id of the only one that can meet rule 2, or 0 */
    uint64_t looked_ns; /* that view's latest stamp when it first asked for one, or 0 */
    uint64_t ticket;    /* of the last commit's invalidations */
    uint64_t ticket_deadline_ns;
    bool has_clock_file;
    int clock_fd;
};

/* Comes after each attempt at a request. */
void times_note_attempt(struct request *request);
/* Comes before request->inode is sent as attributes. Returns whether the kernel may cache them. */
bool times_note_attributes(const struct request *request);

/* As fs_commit, for a batch or for the request's view. */
int times_commit(struct request *request, struct txn *txn, struct fs_observer *observer);

/* Returns 0 once a directory of the real tree may be opened, and -E_WAIT until then. */
int times_admit_listing(struct request *request);

void times_destroy(struct times *times);

#endif
