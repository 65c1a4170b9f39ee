/* What both load generators need. They are short-lived, so a failure prints its cause and exits. */
#ifndef BENCH_COMMON_PROGRAM_H
#define BENCH_COMMON_PROGRAM_H

#include <stddef.h>
#include <stdint.h>

#define PROGRAM_EXIT_USAGE 2

/* A `NAME=NUMBER` argument. `*value` holds its default. */
struct program_setting {
    const char *name;
    uint64_t *value;
    uint64_t minimum;
    uint64_t maximum;
    const char *help;
};

/* `settings` ends with an entry that has no name, and `arguments` with NULL. */
void program_parse(const struct program_setting *settings, char *const *arguments);

_Noreturn void program_usage(const char *text, const struct program_setting *settings);

/* Zeroed, and aligned for direct I/O. */
void *program_allocate(size_t count, size_t size);

/* Returns the result of a system call, unless it is negative. */
int program_require(int result, const char *action, const char *path);

/* Reads, or writes, exactly `size` bytes. */
void program_read(int fd, void *data, size_t size, uint64_t offset);
void program_write(int fd, const void *data, size_t size, uint64_t offset);

/* CLOCK_MONOTONIC, which the harness reads too. */
uint64_t program_now_ns(void);

#endif
