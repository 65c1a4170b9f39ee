/* Showing the user what a transaction would change, before it is committed. */
#ifndef CLI_RUN_REVIEW_H
#define CLI_RUN_REVIEW_H

#include "base/error.h"
#include "include/lapsefs.h"

/* Lists the changes on stdout. */
int review_list(struct lapsefs_txn *txn, struct error *error);

/* Lists the changes and asks. Returns 1 for yes, or if there are none, and 0 for no. */
int review_confirm(struct lapsefs_txn *txn, struct error *error);

#endif
