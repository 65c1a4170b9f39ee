/* The commands of bench-files. They make ordinary system calls, so they run on any file system. */
#ifndef BENCH_FILES_COMMANDS_H
#define BENCH_FILES_COMMANDS_H

#include <stdint.h>

#include "bench/common/program.h"
#include "bench/common/timing.h"

#define BLOCK_BYTES 4096

/* main.c describes each setting. */
struct job {
    const char *path;
    uint64_t files;
    uint64_t mib;
    uint64_t ms;
    uint64_t writes;
    uint64_t run;
};

struct outcome {
    uint64_t operations;
    uint64_t ns;
    struct timing timing; /* empty where reading the clock would rival the operation */
};

/* Counts an operation that has just ended. */
static inline void outcome_count(struct outcome *outcome, uint64_t start_ns)
{
    const uint64_t end_ns = program_now_ns();

    timing_add(&outcome->timing, start_ns, end_ns);
    outcome->operations++;
    outcome->ns += end_ns - start_ns;
}

/* Small files in the directory `path`. */
void small_create(const struct job *job, struct outcome *outcome);
void small_read(const struct job *job, struct outcome *outcome);
void small_stat(const struct job *job, struct outcome *outcome);
void small_open(const struct job *job, struct outcome *outcome);
void small_names(const struct job *job, struct outcome *outcome);

/* One large file at `path`, whose every block is a record. */
void large_write(const struct job *job, struct outcome *outcome);
void large_overwrite(const struct job *job, struct outcome *outcome);
void large_verify(const struct job *job, struct outcome *outcome);
void large_scan(const struct job *job, struct outcome *outcome);

#endif
