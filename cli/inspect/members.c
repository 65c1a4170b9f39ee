#include "cli/inspect/members.h"

#include "base/quote.h"
#include "base/util.h"

#include <inttypes.h>
#include <string.h>

const struct lapsefs_ioc_member *members_with(const struct members *members, uint32_t flag)
{
    for (size_t i = 0; i < members->count; i++)
        if (members->items[i].flags & flag)
            return &members->items[i];
    return NULL;
}

static const char *role_of(const struct lapsefs_ioc_member *member)
{
    return member->flags & LAPSEFS_MEMBER_PRIMARY ? "primary" : "replica";
}

/* Valid until the next call. */
static const char *lag_of(const struct lapsefs_ioc_member *member, const char *unknown)
{
    static char number[sizeof("18446744073709551615")];
    (void)snprintf(number, sizeof(number), "%" PRIu64, member->lag);
    return member->lag == UINT64_MAX ? unknown : number;
}

void members_print_for_people(const struct members *members)
{
    int width = (int)strlen("ADDRESS");
    for (size_t i = 0; i < members->count; i++)
        width = (int)max_u64((uint64_t)width, strlen(members->items[i].address));
    (void)printf("%-16s  %-*s  %-7s  %-5s  %7s\n", "ID", width, "ADDRESS", "ROLE", "VOTER", "LAG");
    for (size_t i = 0; i < members->count; i++) {
        const struct lapsefs_ioc_member *member = &members->items[i];
        (void)printf(MEMBERS_ID_FORMAT "  %-*s  %-7s  %-5s  %7s%s\n", member->id, width,
                     member->address, role_of(member),
                     member->flags & LAPSEFS_MEMBER_VOTER ? "yes" : "no", lag_of(member, "unknown"),
                     member->flags & LAPSEFS_MEMBER_SELF ? "  (this one)" : "");
    }
}

/* An id is a string, because many readers of JSON round a number of 64 bits. */
void members_print_json(const struct members *members, const char *indent)
{
    (void)putchar('[');
    for (size_t i = 0; i < members->count; i++) {
        const struct lapsefs_ioc_member *member = &members->items[i];
        (void)printf("%s\n%s  {\"id\": \"" MEMBERS_ID_FORMAT "\", \"address\": ", i ? "," : "",
                     indent, member->id);
        quote_json(stdout, member->address);
        (void)printf(", \"role\": \"%s\", \"voter\": %s, \"self\": %s, \"lag\": %s}",
                     role_of(member), member->flags & LAPSEFS_MEMBER_VOTER ? "true" : "false",
                     member->flags & LAPSEFS_MEMBER_SELF ? "true" : "false",
                     lag_of(member, "null"));
    }
    if (members->count > 0)
        (void)printf("\n%s", indent);
    (void)putchar(']');
}

static const char *lag_sample(const struct lapsefs_ioc_member *member)
{
    return lag_of(member, "NaN");
}

static const char *voter_sample(const struct lapsefs_ioc_member *member)
{
    return member->flags & LAPSEFS_MEMBER_VOTER ? "1" : "0";
}

void members_print_prometheus(const struct members *members, const char *uuid)
{
    static const struct {
        const char *name;
        const char *help;
        const char *(*sample)(const struct lapsefs_ioc_member *member);
    } metrics[] = {
        {"lapsefs_member_lag_commits", "How far it is behind the primary; NaN if unknown.",
         lag_sample},
        {"lapsefs_member_voter", "Whether it counts towards a majority.", voter_sample},
    };
    for (size_t m = 0; m < ARRAY_COUNT(metrics) && members->count > 0; m++) {
        const char *name = metrics[m].name;
        (void)printf("# HELP %s %s\n# TYPE %s gauge\n", name, metrics[m].help, name);
        for (size_t i = 0; i < members->count; i++) {
            (void)printf("%s{uuid=\"%s\",member=", name, uuid);
            quote_prometheus(stdout, members->items[i].address);
            (void)printf("} %s\n", metrics[m].sample(&members->items[i]));
        }
    }
}
