/* Creates the records, in sets large enough to make a million of them a matter of seconds. */
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"
#include "bench/commit/commands.h"
#include "bench/common/program.h"
#include "bench/common/record.h"

/* Keeps a set well within what a store with a small memory limit takes in one transaction. */
#define SET_BYTES_MAX (2 * MIB)

void command_populate(const struct engine *engine, const struct workload *workload)
{
    const uint64_t per_set =
        min_u64(WORKLOAD_BULK_RECORDS, SET_BYTES_MAX / (workload->size + workload->padding));
    struct record_set set = record_set_create(workload, (size_t)per_set);
    void *session = engine->open(workload, 0);
    const uint64_t start_ns = program_now_ns();

    for (uint64_t first = 0; first < workload->records; first += set.count) {
        set.count = (size_t)min_u64(per_set, workload->records - first);
        for (size_t i = 0; i < set.count; i++) {
            set.keys[i] = (uint32_t)(first + i);
            record_fill(record_set_value(&set, i), set.size,
                        (struct record_stamp){.key = set.keys[i]});
        }

        const int result = (engine->create ? engine->create : engine->commit)(session, &set);
        if (result < 0)
            errx(EXIT_FAILURE, "cannot create records from %" PRIu64 " on in %s: %s", first,
                 workload->path, strerror(-result));
    }
    engine->close(session);
    record_set_release(&set);
    printf("{\"operations\": %" PRIu64 ", \"ns\": %" PRIu64 "}\n", workload->records,
           program_now_ns() - start_ns);
}
