/* Making a store a member: a hard state, and then a superblock that says so. */
#ifndef REPL_MEMBERSHIP_ENROL_H
#define REPL_MEMBERSHIP_ENROL_H

#include "dev/super.h"
#include "repl/transport/net.h"

struct enrolment {
    const char *address;
    const char *peer; /* NULL: it founds a cluster, with what it holds. Else it must be empty. */
    uint8_t key[NET_KEY_BYTES];
    uint64_t seed; /* random */
};

/* Makes a store a member. `latest` is its superblock, and its log is empty. Blocks. */
int repl_enrol(struct volume *volume, const struct super *latest,
               const struct enrolment *enrolment);

#endif
