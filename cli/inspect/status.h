/* A store's status, as its daemon reports it. */
#ifndef CLI_INSPECT_STATUS_H
#define CLI_INSPECT_STATUS_H

#include "base/error.h"
#include "cli/inspect/members.h"

#include <stdbool.h>

struct status {
    struct lapsefs_stat *stats;
    size_t stat_count;
    struct lapsefs_ioc_transaction *transactions;
    size_t transaction_count;
    struct members members;
};

/* Call status_free whatever the result. */
int status_read(const char *dir, struct status *status, struct error *error);
void status_free(struct status *status);

/* Whether the store is taking part in a cluster. */
bool status_is_member(const struct status *status);

/* "" for a key that the daemon does not report. */
const char *status_text(const struct status *status, const char *key);

/* "optimistic", "locking" or "read-only". */
const char *status_kind(const struct lapsefs_ioc_transaction *transaction);

/* The owner's name, or uid if there is none. Valid until the next call. */
const char *status_owner(const struct lapsefs_ioc_transaction *transaction);

#endif
