/* The times of an interactive transaction's changes.
 *
 * A change takes effect at its commit, and programs that go by times must find it then: tar -g,
 * make or find -newer may have run since the write and seen nothing. A stamp is a modification time
 * that the transaction took from the clock. At the commit:
 *
 * 1. Every changed inode's ctime becomes the time of the commit.
 * 2. Stamps move to the time of the commit, and keep their order and their ties. So what was up to
 *    date in the transaction is up to date after it, and what was not is not.
 * 3. An mtime that was set on purpose stays, unless it is a copy of a stamp, as from `cp -p`.
 *
 * Times commute, but a program may have gone by one, as `find -mtime -delete` and `rsync -u` do. So
 * a change to a file's times is a conflict if the transaction removes or replaces the file, or has
 * looked at nothing but its attributes. An empty file is spared the second rule, since waiting for
 * a lock on one often truncates it.
 */
#ifndef FS_STAMPS_H
#define FS_STAMPS_H

#include "fs/call.h"
#include "fs/inode_format.h"

/* Between moved stamps. Programs that keep times as floating-point seconds can tell these apart. */
#define STAMPS_APART_NS NS_PER_US

/* Zeroed memory is its start. */
struct stamps {
    struct numbers times;         /* in nanoseconds, ascending */
    struct numbers newly_changed; /* files that existed and have been changed; for the driver */
};

void stamps_free(struct stamps *stamps);

struct stamps_move {
    const struct stamps *stamps;
    uint64_t first_ns; /* since the epoch: the time at which the commit begins */
    bool keeps_mtimes; /* only rule 1 applies */
    uint64_t last_ns;  /* out: the latest time given; nobody may see it before the clock shows it */
    struct buffer before;
};

/* Comes before an inode is saved. `before` is NULL if it is new. */
int stamps_note(const struct fs_call *call, const struct inode *before, const struct inode *after);
bool stamps_include(const struct stamps *stamps, struct timespec time);
/* The latest in nanoseconds, or 0. */
uint64_t stamps_latest(const struct stamps *stamps);

/* Gives the transaction's inodes their times. After success, stamps_finish must follow. -EAGAIN if
 * a time that it may have gone by has changed. */
int stamps_move(struct txn *txn, struct stamps_move *move);
/* Makes the times that a child's move has left stamps of its parent, before they are written. */
int stamps_inherit(struct txn *parent, struct stamps *stamps, const struct stamps_move *move);
/* With `undo`, the transaction goes on with the times that it had. */
void stamps_finish(struct txn *txn, struct stamps_move *move, bool undo);

#endif
