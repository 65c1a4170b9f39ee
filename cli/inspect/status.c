#include "cli/inspect/status.h"

#include "cli/command.h"

#include <inttypes.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int status_read(const char *dir, struct status *status, struct error *error)
{
    *status = (struct status){0};
    struct lapsefs *store;
    int result = command_open_store(dir, &store, error);
    if (result < 0)
        return result;
    result = lapsefs_status(store, &status->stats, &status->stat_count);
    if (result == 0)
        result = lapsefs_transactions(store, &status->transactions, &status->transaction_count);
    if (result == 0)
        result = lapsefs_members(store, &status->members.items, &status->members.count);
    lapsefs_close(store);
    return result < 0 ? command_store_error(error, result, "read the status of", dir) : 0;
}

void status_free(struct status *status)
{
    free(status->stats);
    free(status->transactions);
    free(status->members.items);
}

bool status_is_member(const struct status *status)
{
    return *status_text(status, "term") != '\0';
}

const char *status_text(const struct status *status, const char *key)
{
    for (size_t i = 0; i < status->stat_count; i++)
        if (strcmp(status->stats[i].key, key) == 0)
            return status->stats[i].value;
    return "";
}

const char *status_kind(const struct lapsefs_ioc_transaction *transaction)
{
    if (transaction->flags & LAPSEFS_READ_ONLY)
        return "read-only";
    return transaction->flags & LAPSEFS_LOCKING ? "locking" : "optimistic";
}

const char *status_owner(const struct lapsefs_ioc_transaction *transaction)
{
    static char number[sizeof("4294967295")];
    const struct passwd *user = getpwuid(transaction->uid);
    if (user)
        return user->pw_name;
    (void)snprintf(number, sizeof(number), "%" PRIu32, transaction->uid);
    return number;
}
