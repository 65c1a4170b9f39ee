/* bench-files: workloads of ordinary system calls. */
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"
#include "bench/files/commands.h"

static const char usage[] =
    "Usage: bench-files COMMAND PATH [NAME=NUMBER]...\n"
    "\n"
    "Where PATH is a directory:\n"
    "  create     makes the files, of 4 KiB each\n"
    "  read       reads them through open descriptors\n"
    "  stat       stats them\n"
    "  open       opens, reads and closes them\n"
    "  names      creates and unlinks new names among them\n"
    "\n"
    "Where PATH is a file:\n"
    "  write      makes it in calls of 1 MiB, then syncs it\n"
    "  overwrite  writes random blocks of 4 KiB, syncs them and reads them back\n"
    "  verify     fails unless every block is whole and in its place\n"
    "  scan       reads it in order with direct I/O, 8 calls of 1 MiB at a time\n";

static const struct command {
    const char *name;
    void (*run)(const struct job *job, struct outcome *outcome);
} commands[] = {
    {"create", small_create},       {"read", small_read},     {"stat", small_stat},
    {"open", small_open},           {"names", small_names},   {"write", large_write},
    {"overwrite", large_overwrite}, {"verify", large_verify}, {"scan", large_scan},
};

static void run_and_print(const struct command *command, const struct job *job)
{
    struct outcome outcome = {0};

    command->run(job, &outcome);
    printf("{\"operations\": %" PRIu64 ", \"ns\": %" PRIu64 ", \"us_each\": %.3f",
           outcome.operations, outcome.ns,
           (double)outcome.ns / NS_PER_US / (double)outcome.operations);
    timing_print_latency(&outcome.timing);
    puts("}");
    timing_release(&outcome.timing);
}

int main(int argc, char **argv)
{
    struct job job = {.files = 1000, .mib = 2048, .ms = 3000, .run = 1};
    const struct program_setting settings[] = {
        {"files", &job.files, 1, INT32_MAX, "files in the directory"},
        {"mib", &job.mib, 1, 1 << 20, "size of the file"},
        {"ms", &job.ms, 0, INT32_MAX, "length of read, stat, open, names and overwrite"},
        {"writes", &job.writes, 0, INT32_MAX, "overwrite makes at least so many"},
        {"run", &job.run, 1, UINT32_MAX, "seeds names and overwrite"},
        {0},
    };

    if (argc < 3)
        program_usage(usage, settings);
    job.path = argv[2];
    program_parse(settings, argv + 3);
    for (size_t i = 0; i < ARRAY_COUNT(commands); i++) {
        if (strcmp(commands[i].name, argv[1]) == 0) {
            run_and_print(&commands[i], &job);
            return EXIT_SUCCESS;
        }
    }
    errx(PROGRAM_EXIT_USAGE, "there is no command '%s'; --help lists them", argv[1]);
}
