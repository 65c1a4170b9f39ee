/* A member's counters, since it was opened. */
#ifndef REPL_TRAFFIC_H
#define REPL_TRAFFIC_H

#include <stdint.h>

struct repl_traffic {
    uint64_t sent_bytes;
    uint64_t received_bytes;
    uint64_t fetched_bytes; /* of those, in answers to its own fetches */
    uint64_t served_bytes;  /* of the sent ones, in answers to others' fetches */
    uint64_t rolled_back;   /* entries */
    uint64_t repairs;
};

#endif
