/* Setting access control lists in an ordinary user's run, whose user namespace has no other user.
 *
 * There the kernel refuses a list that names one, and shows each such id as -1 in a list that is
 * read. sed -i only warns of that, and leaves a file that is open to more people than before.
 *
 * 1. A list of true ids is set by `lapsefs run`, which is outside.
 * 2. One that has a hidden id is refused, and so is the commit.
 */
#ifndef CLI_RUN_ACLS_H
#define CLI_RUN_ACLS_H

#include "base/error.h"
#include "base/process.h"
#include "cli/run/intercept/intercept.h"

enum {
    ACLS_RULES = 21
};

/* Zeroed memory is one that has seen nothing. */
struct acls {
    bool denied;
    struct process copier;
    struct intercept_rule rules[ACLS_RULES];
};

/* It is empty for root. */
struct intercept_table acls_table(struct acls *acls);

/* Once the interceptor has stopped. Fails if the transaction must not commit. */
int acls_check(const struct acls *acls, struct error *error);

#endif
