/* What a transaction has changed, as a diff from its snapshot to its view. */
#ifndef CLI_RUN_COMPARISON_H
#define CLI_RUN_COMPARISON_H

#include "cli/diff/diff.h"
#include "include/lapsefs.h"

/* Zeroed memory is a closed one with no changes. */
struct comparison {
    bool is_open;
    int root_fd;
    struct diff diff;
    bool has_snapshot; /* diff.before.fd is open, and ours */
};

/* `root` is where transactions will begin. It is opened ahead of them, since the daemon would take
 * that for another program's look at the store: see mount/upcall/times.h. */
int comparison_open(struct comparison *comparison, const char *root, struct error *error);
void comparison_close(struct comparison *comparison);

/* False if the daemon is too old to show a transaction's snapshot. */
bool comparison_is_possible(const struct comparison *comparison);

/* From now on the transaction takes no more changes, and what is read in
 * its view cannot make it conflict. -ENOTTY from a daemon that is too old. */
int comparison_make(struct comparison *comparison, struct lapsefs_txn *txn, struct error *error);

/* Ends the snapshot. The list of changes stays, but no patch can be made of it. */
void comparison_release(struct comparison *comparison);
/* Forgets the changes too. */
void comparison_clear(struct comparison *comparison);

#endif
