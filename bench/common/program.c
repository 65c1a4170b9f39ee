#include "bench/common/program.h"

#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "base/util.h"

#define DIRECT_IO_ALIGNMENT 4096

static void parse_setting(const struct program_setting *setting, const char *text)
{
    char *end;
    const uint64_t value = strtoull(text, &end, 10);

    if (end == text || *end || value < setting->minimum || value > setting->maximum)
        errx(PROGRAM_EXIT_USAGE, "%s=%s: give a number from %" PRIu64 " to %" PRIu64, setting->name,
             text, setting->minimum, setting->maximum);
    *setting->value = value;
}

void program_parse(const struct program_setting *settings, char *const *arguments)
{
    for (; *arguments; arguments++) {
        char *value = *arguments;
        const char *name = strsep(&value, "=");
        const struct program_setting *setting = settings;

        while (setting->name && strcmp(setting->name, name) != 0)
            setting++;
        if (!setting->name || !value)
            errx(PROGRAM_EXIT_USAGE, "'%s' is not a known NAME=NUMBER; --help lists them", name);
        parse_setting(setting, value);
    }
}

void program_usage(const char *text, const struct program_setting *settings)
{
    fprintf(stderr, "%s\nSettings, with their defaults:\n", text);
    for (; settings->name; settings++) {
        const int width = fprintf(stderr, "  %s=%" PRIu64, settings->name, *settings->value);
        fprintf(stderr, "%*s%s\n", 22 - width, "", settings->help);
    }
    exit(PROGRAM_EXIT_USAGE);
}

void *program_allocate(size_t count, size_t size)
{
    size_t bytes;
    void *memory;

    if (__builtin_mul_overflow(count, size, &bytes) ||
        posix_memalign(&memory, DIRECT_IO_ALIGNMENT, bytes) != 0)
        errx(EXIT_FAILURE, "no memory for %zu items of %zu bytes", count, size);
    return memset(memory, 0, bytes);
}

int program_require(int result, const char *action, const char *path)
{
    if (result < 0)
        err(EXIT_FAILURE, "cannot %s %s", action, path);
    return result;
}

static void require_whole(ssize_t done, size_t size, uint64_t offset, const char *action)
{
    if (done < 0)
        err(EXIT_FAILURE, "cannot %s at offset %" PRIu64, action, offset);
    if ((size_t)done != size)
        errx(EXIT_FAILURE, "could %s only %zd of %zu bytes at offset %" PRIu64, action, done, size,
             offset);
}

void program_read(int fd, void *data, size_t size, uint64_t offset)
{
    require_whole(pread(fd, data, size, (off_t)offset), size, offset, "read");
}

void program_write(int fd, const void *data, size_t size, uint64_t offset)
{
    require_whole(pwrite(fd, data, size, (off_t)offset), size, offset, "write");
}

uint64_t program_now_ns(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}
