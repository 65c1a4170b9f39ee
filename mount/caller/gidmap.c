#include "mount/caller/gidmap.h"

#include "base/textfile.h"
#include "mount/caller/caller.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    STATUS_BYTES = 8192,
    MAP_BYTES = 4096, /* the kernel takes less than a page */
    PROC_PATH_BYTES = 64,
};

/* The rest of the line that `key` starts, which must be whole. */
static const char *line_of(const char *status, const char *key)
{
    const char *line = strstr(status, key);
    return line && strchr(line + 1, '\n') ? line + strlen(key) : NULL;
}

/* Whether its real, effective, saved and file system ids are all `id`: no set-id program asks. */
static bool has_only(const char *status, const char *key, uint32_t id)
{
    char expected[64];
    const int length = snprintf(expected, sizeof(expected), "%u\t%u\t%u\t%u\n", id, id, id, id);
    const char *line = line_of(status, key);
    return line && strncmp(line, expected, (size_t)length) == 0;
}

/* The kernel lists groups in order. It shows `overflow` for one that we have no number for. */
static int compose(const char *groups, uint32_t primary, uint32_t overflow, char map[MAP_BYTES])
{
    size_t size = 0;
    bool has_primary = false;
    uint64_t previous = UINT64_MAX;
    for (char *end; *(groups += strspn(groups, " ")) != '\n'; groups = end) {
        const uint64_t gid = strtoull(groups, &end, 10);
        if (end == groups || (gid == overflow && gid != primary))
            return -EPERM;
        if (gid != previous)
            size += (size_t)snprintf(map + size, MAP_BYTES - size, "%" PRIu64 " %" PRIu64 " 1\n",
                                     gid, gid);
        if (size >= MAP_BYTES)
            return -E2BIG;
        has_primary |= gid == primary;
        previous = gid;
    }
    return has_primary ? 0 : -EPERM;
}

static int write_setting(pid_t pid, const char *name, const char *text)
{
    char path[PROC_PATH_BYTES];
    (void)snprintf(path, sizeof(path), "/proc/%d/%s", pid, name);
    return textfile_write(path, text);
}

/* The caller stays in its request until the answer, so its pid and credentials hold meanwhile. The
 * kernel refuses a namespace that has a map already, or that is no child of ours. */
int gidmap_write(pid_t pid, uint32_t uid, uint32_t gid)
{
    char status[STATUS_BYTES];
    char overflow[16];
    if (!caller_is_in_proc(pid) ||
        textfile_read(status, sizeof(status), "/proc/%d/status", pid) < 0 ||
        textfile_read(overflow, sizeof(overflow), "/proc/sys/kernel/overflowgid") < 0)
        return -EPERM;
    const char *groups = line_of(status, "\nGroups:\t");
    if (!groups || !has_only(status, "\nUid:\t", uid) || !has_only(status, "\nGid:\t", gid))
        return -EPERM;
    char map[MAP_BYTES];
    int rc = compose(groups, gid, (uint32_t)strtoul(overflow, NULL, 10), map);
    if (rc == 0)
        rc = write_setting(pid, "setgroups", "deny");
    return rc < 0 ? rc : write_setting(pid, "gid_map", map);
}
