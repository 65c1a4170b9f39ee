/* The kinds of trial: how many members, what load, and which faults. */
#include "tests/cluster/trial.h"

#include "base/util.h"

#include <string.h>

/* The smallest log, so that it wraps often. */
#define STORE(name_, blocks_, memory_mib, files_, write_blocks_)                               \
    .name = (name_), .blocks = (blocks_), .log_blocks = 256, .memory_bytes = (memory_mib)*MIB, \
    .clients = 1, .calls = 40, .files = (files_), .write_blocks = (write_blocks_),             \
    .reserve_blocks = (write_blocks_)

const struct shape shapes[] = {
    /* Small commits, which members mostly catch up on from the log. */
    {{STORE("three", 4096, 64, 4, 2)}, 3, FAULTS_USUAL, 20000, 400},
    {{STORE("five", 4096, 64, 4, 2)}, 5, FAULTS_USUAL, 20000, 600},
    /* No crash clears a member's memory, and so hides that it is stuck. */
    {{STORE("network", 4096, 4, 4, 4)}, 3, FAULT_NETWORK | FAULT_PARTITION, 20000, 300},
    /* Little memory for entries: whoever is away for a moment must fetch. */
    {{STORE("fetch", 16384, 2, 12, 24)}, 3, FAULTS_USUAL, 15000, 200},
    {{STORE("fetch-five", 16384, 2, 12, 24)}, 5, FAULTS_USUAL, 15000, 300},
    {{STORE("spill", 16384, 16, 48, 80), .bulk_one_in = 8}, 3, FAULTS_USUAL, 10000, 400},
    /* Commits larger than a message, and than a member's share of memory for entries. */
    {{STORE("large", 16384, 8, 3, 300), .churns = true}, 3, FAULTS_USUAL, 5000, 2000},
    {{STORE("full", 2048, 8, 24, 90), .fills = true, .churns = true}, 3, FAULTS_USUAL, 10000, 400},
    {{STORE("upgrade", 4096, 4, 6, 4), .upgrades = true},
     3,
     FAULTS_USUAL | FAULT_UPGRADE,
     20000,
     300},
    {{STORE("damage", 16384, 4, 12, 40)}, 3, FAULT_DAMAGE | FAULT_NETWORK, 15000, 300},
    {{STORE("everything", 16384, 4, 12, 40), .bulk_one_in = 50},
     5,
     FAULTS_USUAL | FAULT_DAMAGE,
     15000,
     400},
};

const size_t shape_count = ARRAY_COUNT(shapes);

const struct shape *shape_named(const char *name)
{
    for (size_t i = 0; i < shape_count; i++) {
        if (strcmp(shapes[i].profile.name, name) == 0)
            return &shapes[i];
    }
    return NULL;
}
