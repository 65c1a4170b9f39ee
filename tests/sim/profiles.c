#include "tests/sim/workload.h"

#include "base/util.h"

#include <string.h>

const struct profile profiles[] = {
    /* A crash at every write boundary. */
    {.name = "short",
     .soak_one_in = 1,
     .blocks = 4096,
     .log_blocks = 256,
     .memory_bytes = 64 * MIB,
     .clients = 3,
     .lives = 3,
     .calls = 30,
     .files = 4,
     .write_blocks = 20,
     .reserve_blocks = 20,
     .cut_one_in = 1},
    {.name = "spill",
     .soak_one_in = 20,
     .blocks = 8192,
     .log_blocks = 256,
     .memory_bytes = 64 * MIB,
     .clients = 2,
     .lives = 2,
     .calls = 16,
     .files = 48,
     .write_blocks = 24,
     .reserve_blocks = 80,
     .bulk_one_in = 5,
     .cut_one_in = 1},
    /* One client, so that no other's activity hides a wake-up that is missing. */
    {.name = "alone",
     .soak_one_in = 60,
     .blocks = 8192,
     .log_blocks = 256,
     .memory_bytes = 2 * MIB,
     .clients = 1,
     .lives = 3,
     .calls = 300,
     .files = 8,
     .write_blocks = 90,
     .reserve_blocks = 300,
     .bulk_one_in = 100,
     .cut_one_in = 40,
     .fills = true,
     .grows = true},
    /* Many transactions on few names; the log wraps again and again. */
    {.name = "contended",
     .soak_one_in = 20,
     .blocks = 4096,
     .log_blocks = 256,
     .memory_bytes = 64 * MIB,
     .clients = 8,
     .lives = 2,
     .calls = 2500,
     .files = 2,
     .write_blocks = 3,
     .reserve_blocks = 3,
     .cut_one_in = 40},
    /* Far more data than memory: eviction, and segments that split and merge. */
    {.name = "evict",
     .soak_one_in = 150,
     .blocks = 32768,
     .log_blocks = 256,
     .memory_bytes = 1 * MIB,
     .clients = 4,
     .lives = 3,
     .calls = 500,
     .files = 200,
     .write_blocks = 80,
     .reserve_blocks = 300,
     .bulk_one_in = 40,
     .cut_one_in = 200,
     .grows = true},
    /* So many segments and regions that the trees have several levels. */
    {.name = "wide",
     .soak_one_in = 300,
     .blocks = 262144,
     .log_blocks = 1024,
     .memory_bytes = 8 * MIB,
     .clients = 4,
     .lives = 3,
     .calls = 500,
     .files = 400,
     .write_blocks = 20,
     .reserve_blocks = 9000,
     .bulk_one_in = 15,
     .cut_one_in = 1000},
    /* Faults deep inside long runs. They would hit the crashes' mounts too, so it has none. */
    {.name = "ailing",
     .soak_one_in = 100,
     .blocks = 4096,
     .log_blocks = 256,
     .memory_bytes = 512 * KIB,
     .clients = 4,
     .lives = 12,
     .calls = 120,
     .files = 60,
     .write_blocks = 40,
     .reserve_blocks = 200,
     .bulk_one_in = 50,
     .fills = true,
     .grows = true,
     .ails = true},
    /* The smallest store, and more than it holds. */
    {.name = "full",
     .soak_one_in = 60,
     .blocks = 2048,
     .log_blocks = 256,
     .memory_bytes = 4 * MIB,
     .clients = 4,
     .lives = 3,
     .calls = 500,
     .files = 100,
     .write_blocks = 120,
     .reserve_blocks = 400,
     .bulk_one_in = 25,
     .cut_one_in = 200,
     .fills = true},
};

const size_t profile_count = ARRAY_COUNT(profiles);

const struct profile *profile_named(const char *name)
{
    for (size_t i = 0; i < profile_count; i++) {
        if (strcmp(profiles[i].name, name) == 0)
            return &profiles[i];
    }
    return NULL;
}
