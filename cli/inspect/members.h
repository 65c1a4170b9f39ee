/* A cluster's members, and the ways to print them. */
#ifndef CLI_INSPECT_MEMBERS_H
#define CLI_INSPECT_MEMBERS_H

#include "include/lapsefs.h"

#define MEMBERS_ID_FORMAT "%016" PRIx64

struct members {
    struct lapsefs_ioc_member *items;
    size_t count;
};

/* The one with this LAPSEFS_MEMBER_* flag, or NULL. */
const struct lapsefs_ioc_member *members_with(const struct members *members, uint32_t flag);

void members_print_for_people(const struct members *members);
/* An array, with no newline after it. `indent` is that of the line on which it starts. */
void members_print_json(const struct members *members, const char *indent);
void members_print_prometheus(const struct members *members, const char *uuid);

#endif
