/* The timed commands: clients that commit as fast as they can, and the first use of a server. */
#include <err.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"
#include "bench/commit/commands.h"
#include "bench/common/program.h"
#include "bench/common/record.h"
#include "bench/common/timing.h"

struct race {
    const struct engine *engine;
    const struct workload *workload;
    pthread_barrier_t start;
    uint64_t deadline_ns;
};

struct client {
    struct race *race;
    uint32_t number;
    void *session;
    pthread_t thread;
    struct timing commits; /* those that were acknowledged */
    int failure;
    uint64_t submitted_ns; /* of its commit in flight, if one thread serves all */
};

/* Lets the harness start a server after this program has loaded, and count from before it did. */
static uint64_t await_origin_ns(void)
{
    char line[32];

    puts("ready");
    program_require(fflush(stdout), "write to", "standard output");
    if (!fgets(line, sizeof(line), stdin))
        errx(EXIT_FAILURE, "gated=1 needs a line on standard input: the start, in nanoseconds");
    return strtoull(line, NULL, 10);
}

static void *client_main(void *opaque)
{
    struct client *client = opaque;
    struct race *race = client->race;
    struct record_set set = record_set_create(race->workload, (size_t)race->workload->writes);
    uint64_t end_ns;

    pthread_barrier_wait(&race->start);
    do {
        workload_commit(race->workload, client->number, (uint32_t)client->commits.count, &set);

        const uint64_t start_ns = program_now_ns();
        client->failure = race->engine->commit(client->session, &set);
        end_ns = program_now_ns();
        if (client->failure == 0)
            timing_add(&client->commits, start_ns, end_ns);
    } while (client->failure == 0 && end_ns < race->deadline_ns);
    record_set_release(&set);
    return NULL;
}

static void submit_next(struct client *client, struct record_set *set)
{
    const struct race *race = client->race;

    workload_commit(race->workload, client->number, (uint32_t)client->commits.count, set);
    client->submitted_ns = program_now_ns();
    race->engine->submit(client->session, client->number, set);
}

/* Each client still has one commit outstanding, and submits its next once that is acknowledged. */
static void serve_all(const struct race *race, struct client *clients)
{
    const size_t count = (size_t)race->workload->clients;
    struct record_set *sets = program_allocate(count, sizeof(*sets));
    struct acknowledgement *done = program_allocate(count, sizeof(*done));

    for (size_t i = 0; i < count; i++) {
        sets[i] = record_set_create(race->workload, (size_t)race->workload->writes);
        submit_next(&clients[i], &sets[i]);
    }
    for (size_t in_flight = count; in_flight > 0;) {
        const size_t reaped = race->engine->reap(clients->session, done);
        const uint64_t end_ns = program_now_ns();

        for (size_t i = 0; i < reaped; i++) {
            struct client *client = &clients[done[i].client];

            client->failure = done[i].result;
            if (client->failure == 0)
                timing_add(&client->commits, client->submitted_ns, end_ns);
            if (client->failure == 0 && end_ns < race->deadline_ns)
                submit_next(client, &sets[client->number]);
            else
                in_flight--;
        }
    }
    for (size_t i = 0; i < count; i++)
        record_set_release(&sets[i]);
    free(sets);
    free(done);
}

static bool owns_session(const struct client *client)
{
    return client->number == 0 || !client->race->engine->shared;
}

static void start_clients(struct race *race, struct client *clients)
{
    for (uint32_t i = 0; i < race->workload->clients; i++) {
        struct client *client = &clients[i];

        client->race = race;
        client->number = i;
        client->session =
            owns_session(client) ? race->engine->open(race->workload, i) : clients[0].session;

        const int error =
            race->engine->submit ? 0 : pthread_create(&client->thread, NULL, client_main, client);
        if (error)
            errx(EXIT_FAILURE, "cannot start client %u: %s", i, strerror(error));
    }
}

static void finish_client(const struct client *client)
{
    const bool crash = client->race->workload->crash;

    if (client->failure && !crash)
        errx(EXIT_FAILURE, "commit %zu of client %u failed: %s", client->commits.count,
             client->number, strerror(-client->failure));
    if (!client->failure && crash)
        errx(EXIT_FAILURE, "crash=1, but the server was still taking commits when time ran out");
    if (owns_session(client))
        client->race->engine->close(client->session);
}

static void print_run(const struct workload *workload, struct client *clients, uint64_t origin_ns,
                      uint64_t elapsed_ns)
{
    struct timing all = {0};

    printf("{\"acknowledged\": [");
    for (size_t i = 0; i < workload->clients; i++) {
        printf("%s%zu", i ? ", " : "", clients[i].commits.count);
        timing_merge(&all, &clients[i].commits);
    }
    printf("], \"operations\": %zu, \"ns\": %" PRIu64 ", \"per_second\": %.1f", all.count,
           elapsed_ns, (double)all.count * NS_PER_S / (double)elapsed_ns);
    timing_print_latency(&all);
    if (workload->step_ms)
        timing_print_timeline(&all, origin_ns, workload->step_ms);
    puts("}");
    timing_release(&all);
}

void command_run(const struct engine *engine, const struct workload *workload)
{
    struct race race = {.engine = engine, .workload = workload};
    struct client *clients = program_allocate((size_t)workload->clients, sizeof(*clients));
    const uint64_t origin_ns = workload->gated ? await_origin_ns() : 0;

    pthread_barrier_init(&race.start, NULL, (unsigned)workload->clients + 1);
    start_clients(&race, clients);

    const uint64_t start_ns = program_now_ns();
    race.deadline_ns = start_ns + workload->ms * NS_PER_MS;
    if (engine->submit)
        serve_all(&race, clients);
    else
        pthread_barrier_wait(&race.start);
    for (size_t i = 0; i < workload->clients && !engine->submit; i++)
        pthread_join(clients[i].thread, NULL);

    const uint64_t elapsed_ns = program_now_ns() - start_ns;
    for (size_t i = 0; i < workload->clients; i++)
        finish_client(&clients[i]);
    print_run(workload, clients, workload->gated ? origin_ns : start_ns, elapsed_ns);
    pthread_barrier_destroy(&race.start);
    free(clients);
}

void command_first(const struct engine *engine, const struct workload *workload)
{
    struct record_set read = record_set_create(workload, 1);
    struct record_set written = record_set_create(workload, (size_t)workload->writes);

    workload_commit(workload, 1, 0, &read);
    workload_commit(workload, 0, 0, &written);

    const uint64_t origin_ns = workload->gated ? await_origin_ns() : program_now_ns();
    void *session = engine->open(workload, 0);

    engine->read(session, &read);
    record_verify(read.values, read.size, read.keys[0]);

    const int result = engine->commit(session, &written);
    if (result < 0)
        errx(EXIT_FAILURE, "the first commit failed: %s", strerror(-result));
    printf("{\"acknowledged\": [1], \"operations\": 1, \"ns\": %" PRIu64 "}\n",
           program_now_ns() - origin_ns);
    engine->close(session);
    record_set_release(&read);
    record_set_release(&written);
}
