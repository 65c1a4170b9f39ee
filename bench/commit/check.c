/* Checks a store against what a run's clients were told.
 *
 * A run's commits follow from its number, so the count of each client's acknowledged commits is
 * enough to replay it. A record that an acknowledged commit wrote must be whole, and must come from
 * that commit, a later one of its client, another client of the run, or a later run.
 */
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "bench/commit/commands.h"
#include "bench/common/program.h"
#include "bench/common/record.h"

struct check {
    const struct workload *workload;
    uint32_t *acknowledged;      /* by client */
    bool *wanted;                /* by key */
    struct record_stamp *stamps; /* by key, where wanted */
};

static void read_acknowledged(const struct check *check)
{
    char *word = NULL;
    size_t capacity = 0;

    for (size_t i = 0; i < check->workload->clients; i++) {
        char *end = NULL;

        if (getdelim(&word, &capacity, ',', stdin) > 0)
            check->acknowledged[i] = (uint32_t)strtoul(word, &end, 10);
        if (!end || end == word)
            errx(PROGRAM_EXIT_USAGE,
                 "standard input has no count for client %zu; give each "
                 "client's acknowledged commits, with commas between",
                 i);
    }
    free(word);
}

/* Visits the stamp of every write that was acknowledged. */
static void replay(struct check *check, void (*visit)(struct check *, struct record_stamp))
{
    const struct workload *workload = check->workload;
    struct record_set set = record_set_create(workload, (size_t)workload->writes);
    struct record_stamp write = {.run = (uint32_t)workload->run};

    for (write.client = 0; write.client < workload->clients; write.client++) {
        for (write.sequence = 0; write.sequence < check->acknowledged[write.client];
             write.sequence++) {
            workload_commit(workload, write.client, write.sequence, &set);
            for (size_t i = 0; i < set.count; i++) {
                write.key = set.keys[i];
                visit(check, write);
            }
        }
    }
    record_set_release(&set);
}

static void want(struct check *check, struct record_stamp write)
{
    check->wanted[write.key] = true;
}

static void require_not_lost(struct check *check, struct record_stamp write)
{
    const struct record_stamp found = check->stamps[write.key];
    const bool same_writer = found.run == write.run && found.client == write.client;

    if (found.run < write.run || (same_writer && found.sequence < write.sequence))
        errx(EXIT_FAILURE,
             "lost data: commit %u of client %u in run %u was acknowledged, but "
             "record %u is still from commit %u of client %u in run %u",
             write.sequence, write.client, write.run, write.key, found.sequence, found.client,
             found.run);
}

static uint64_t read_stamps(const struct check *check, const struct engine *engine)
{
    const struct workload *workload = check->workload;
    struct record_set set = record_set_create(workload, WORKLOAD_BULK_RECORDS);
    void *session = engine->open(workload, 0);
    uint64_t total = 0;

    for (uint32_t key = 0; key < workload->records; total += set.count) {
        for (set.count = 0; set.count < WORKLOAD_BULK_RECORDS && key < workload->records; key++) {
            if (workload->all || check->wanted[key])
                set.keys[set.count++] = key;
        }
        if (set.count > 0)
            engine->read(session, &set);
        for (size_t i = 0; i < set.count; i++)
            check->stamps[set.keys[i]] =
                record_verify(record_set_value(&set, i), set.size, set.keys[i]);
    }
    engine->close(session);
    record_set_release(&set);
    return total;
}

void command_check(const struct engine *engine, const struct workload *workload)
{
    struct check check = {
        .workload = workload,
        .acknowledged = program_allocate((size_t)workload->clients, sizeof(*check.acknowledged)),
        .wanted = program_allocate((size_t)workload->records, sizeof(*check.wanted)),
        .stamps = program_allocate((size_t)workload->records, sizeof(*check.stamps)),
    };

    read_acknowledged(&check);
    replay(&check, want);

    const uint64_t start_ns = program_now_ns();
    const uint64_t total = read_stamps(&check, engine);
    const uint64_t elapsed_ns = program_now_ns() - start_ns;

    replay(&check, require_not_lost);
    printf("{\"operations\": %" PRIu64 ", \"ns\": %" PRIu64 "}\n", total, elapsed_ns);
    free(check.acknowledged);
    free(check.wanted);
    free(check.stamps);
}
