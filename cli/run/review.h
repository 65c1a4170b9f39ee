/* Showing the user what a transaction would change, before it is committed.
 *
 * A terminal gets a summary of `diff`. Anything else gets the plain listing, which programs read,
 * and so does a terminal if `diff` is NULL.
 */
#ifndef CLI_RUN_REVIEW_H
#define CLI_RUN_REVIEW_H

#include "cli/diff/diff.h"
#include "include/lapsefs.h"

/* Whether review_confirm, or else review_list, would print to a terminal. */
bool review_has_terminal(bool confirming);

/* Shows the changes on stdout. */
int review_list(struct lapsefs_txn *txn, const struct diff *diff, struct error *error);

/* Shows the changes and asks. Returns 1 for yes, or if there are none, and 0 for no. */
int review_confirm(struct lapsefs_txn *txn, const struct diff *diff, struct error *error);

#endif
