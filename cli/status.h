/* A store's status, and the ways to print it. */
#ifndef CLI_STATUS_H
#define CLI_STATUS_H

#include "include/lapsefs.h"

struct status {
    struct lapsefs_stat *stats;
    size_t stat_count;
    struct lapsefs_ioc_transaction *transactions;
    size_t transaction_count;
};

/* "" for a key that the daemon does not report. */
const char *status_text(const struct status *status, const char *key);

/* "optimistic", "locking" or "read-only". */
const char *status_kind(const struct lapsefs_ioc_transaction *transaction);

/* The owner's name, or uid if there is none. Valid until the next call. */
const char *status_owner(const struct lapsefs_ioc_transaction *transaction);

void status_print_for_people(const struct status *status);

#endif
