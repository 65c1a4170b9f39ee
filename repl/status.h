/* A member, as people and programs see it. */
#ifndef REPL_STATUS_H
#define REPL_STATUS_H

#include "repl/log/config.h"
#include "repl/transport/net.h"

struct repl;

enum repl_role {
    REPL_REPLICA,
    REPL_CANDIDATE,
    REPL_PRIMARY
};

struct repl_member {
    uint64_t id;
    char address[NET_ADDRESS_BYTES];
    bool voter;
    bool primary;
    bool self;
    uint64_t lag; /* entries that it is behind the primary, as last heard; UINT64_MAX: unknown */
};

struct repl_status {
    enum repl_role role;
    bool complete;   /* it is not fetching segments */
    bool stalled;    /* it holds uncommitted entries, and has known no primary for some seconds */
    bool leaderless; /* it knows of no primary now */
    bool rolling_back;
    uint64_t term;
    uint64_t index;     /* the last entry applied */
    uint64_t committed; /* the last of those that a majority is known to hold */
    uint64_t memory;
};

/* Counted since the member was opened. */
struct repl_traffic {
    uint64_t sent_bytes;
    uint64_t received_bytes;
    uint64_t fetched_bytes; /* of those, in answers to its own fetches */
    uint64_t served_bytes;  /* of the sent ones, in answers to others' fetches */
    uint64_t rolled_back;   /* entries */
    uint64_t repairs;
};

struct repl_status repl_status(const struct repl *repl);
uint32_t repl_members(const struct repl *repl, struct repl_member members[REPL_MEMBERS_MAX]);
struct repl_traffic repl_traffic(const struct repl *repl);

#endif
