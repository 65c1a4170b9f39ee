/* bench-commit: one workload of small durable commits, on lapsefs and on its peers. */
#include <err.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"
#include "bench/commit/commands.h"
#include "bench/common/program.h"
#include "bench/common/record.h"

static const char usage[] =
    "Usage: bench-commit COMMAND ENGINE PATH [NAME=NUMBER]...\n"
    "\n"
    "Commands:\n"
    "  populate  creates the records\n"
    "  run       commits from every client until the time is up\n"
    "  first     times opening, one read and one commit\n"
    "  check     reads a run's `acknowledged` counts (N,N,...) from standard input, and\n"
    "            fails if any of those commits is lost or a record is not whole\n"
    "\n"
    "Engines, and their PATH:\n"
    "  batch, interactive, shared-counter, own-counter   a directory on lapsefs\n"
    "  queue (one thread serves all the clients)         the same\n"
    "  rocksdb, rocksdb-recycling, sqlite, lmdb          any directory\n"
    "  rename, device                                    any directory\n"
    "  redis                                             a server's Unix socket\n"
    "  etcd                                              a server's IPV4:PORT\n";

static const struct engine *const engines[] = {
    &engine_batch,       &engine_interactive, &engine_shared_counter,
    &engine_own_counter, &engine_rocksdb,     &engine_rocksdb_recycling,
    &engine_sqlite,      &engine_lmdb,        &engine_rename,
    &engine_device,      &engine_redis,       &engine_etcd,
    &engine_queue,
};

static const struct command {
    const char *name;
    void (*run)(const struct engine *engine, const struct workload *workload);
    bool reads;
} commands[] = {
    {"populate", command_populate, false},
    {"run", command_run, false},
    {"first", command_first, true},
    {"check", command_check, true},
};

static const struct command *find_command(const char *name)
{
    for (size_t i = 0; i < ARRAY_COUNT(commands); i++) {
        if (strcmp(commands[i].name, name) == 0)
            return &commands[i];
    }
    errx(PROGRAM_EXIT_USAGE, "there is no command '%s'; --help lists them", name);
}

static const struct engine *find_engine(const char *name)
{
    for (size_t i = 0; i < ARRAY_COUNT(engines); i++) {
        if (strcmp(engines[i]->name, name) == 0)
            return engines[i];
    }
    errx(PROGRAM_EXIT_USAGE, "there is no engine '%s'; --help lists them", name);
}

int main(int argc, char **argv)
{
    struct workload workload = {.records = 1000,
                                .size = 100,
                                .per_directory = 1000,
                                .writes = 3,
                                .clients = 1,
                                .ms = 3000,
                                .run = 1};
    const struct program_setting settings[] = {
        {"records", &workload.records, 1, INT32_MAX, "files, rows or keys to choose from"},
        {"size", &workload.size, sizeof(struct record_stamp), RECORD_SIZE_MAX, "bytes in a record"},
        {"padding", &workload.padding, 0, MIB, "populate: further bytes in each file"},
        {"per_directory", &workload.per_directory, 1, INT32_MAX, "files in a directory"},
        {"writes", &workload.writes, 1, INT32_MAX, "records in a commit"},
        {"clients", &workload.clients, 1, 1024, "threads, each with one commit at a time"},
        {"ms", &workload.ms, 0, INT32_MAX, "length of the run"},
        {"run", &workload.run, 1, UINT32_MAX, "seeds the run; raise it for each, if checking"},
        {"step_ms", &workload.step_ms, 0, INT32_MAX, "also count the commits in each such step"},
        {"gated", &workload.gated, 0, 1, "print 'ready', then read the time to count from"},
        {"crash", &workload.crash, 0, 1, "the run must end by the server's death"},
        {"all", &workload.all, 0, 1, "check: also the records that the run did not write"},
        {0},
    };

    if (argc < 4)
        program_usage(usage, settings);

    const struct command *command = find_command(argv[1]);
    const struct engine *engine = find_engine(argv[2]);

    workload.path = argv[3];
    program_parse(settings, argv + 4);
    if (workload.writes > workload.records)
        errx(PROGRAM_EXIT_USAGE,
             "a commit's records are distinct: lower writes= or raise records=");
    if (command->reads && !engine->read)
        errx(PROGRAM_EXIT_USAGE, "%s keeps no records to read; use it with run", engine->name);
    command->run(engine, &workload);
    return EXIT_SUCCESS;
}
