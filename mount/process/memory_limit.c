#include "mount/process/memory_limit.h"

#include "base/textfile.h"
#include "base/units.h"

#include <limits.h>
#include <stdbool.h>
#include <string.h>
#include <sys/sysinfo.h>

/* UINT64_MAX where the file is absent or says "max". */
static uint64_t read_limit(const char *hierarchy, const char *group, const char *file)
{
    char text[32];
    uint64_t bytes = UINT64_MAX;
    if (textfile_read(text, sizeof(text), "/sys/fs/cgroup%s%s/%s", hierarchy, group, file) == 0)
        (void)units_parse_bytes(text, &bytes);
    return bytes;
}

/* An ancestor's limit binds too. The climb also finds a container's own group, which it may see at
 * the top of the hierarchy under none of the names in `group`. */
static uint64_t group_limit(char *group, bool unified)
{
    uint64_t limit = UINT64_MAX;
    for (;;) {
        if (unified) {
            limit = min_u64(limit, read_limit("", group, "memory.max"));
            limit = min_u64(limit, read_limit("", group, "memory.high"));
        } else {
            limit = min_u64(limit, read_limit("/memory", group, "memory.limit_in_bytes"));
        }
        char *slash = strrchr(group, '/');
        if (!slash || strcmp(group, "/") == 0)
            return limit;
        *slash = '\0';
    }
}

static bool lists_memory(char *controllers)
{
    for (const char *name; (name = strsep(&controllers, ","));) {
        if (strcmp(name, "memory") == 0)
            return true;
    }
    return false;
}

static uint64_t cgroup_limit(void)
{
    char text[2 * PATH_MAX];
    if (textfile_read(text, sizeof(text), "/proc/self/cgroup") < 0)
        return UINT64_MAX;
    uint64_t limit = UINT64_MAX;
    char *rest = text;
    /* Lines are ID:CONTROLLERS:GROUP, with no controllers for the unified hierarchy. */
    for (char *line; (line = strsep(&rest, "\n"));) {
        (void)strsep(&line, ":");
        char *controllers = strsep(&line, ":");
        if (!line)
            continue;
        const bool unified = !*controllers;
        if (unified || lists_memory(controllers))
            limit = min_u64(limit, group_limit(line, unified));
    }
    return limit;
}

uint64_t memory_limit_default(void)
{
    struct sysinfo machine = {0};
    (void)sysinfo(&machine);
    const uint64_t ram_bytes = (uint64_t)machine.totalram * machine.mem_unit;
    return max_u64(min_u64(ram_bytes, cgroup_limit()) / 2, MEMORY_LIMIT_MIN);
}
