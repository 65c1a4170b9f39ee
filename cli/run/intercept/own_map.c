#include "cli/run/intercept/own_map.h"

#include "base/textfile.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

static bool maps_only(pid_t thread, const char *file, unsigned id)
{
    char map[128];
    char ours[128];
    (void)snprintf(ours, sizeof(ours), "%10u %10u %10u", id, id, 1U);
    return textfile_read(map, sizeof(map), "/proc/%d/%s", thread, file) == 0 &&
           strcmp(map, ours) == 0;
}

bool own_map_has_only_uid(pid_t thread)
{
    return maps_only(thread, "uid_map", geteuid());
}

bool own_map_has_only_gid(pid_t thread)
{
    return maps_only(thread, "gid_map", getegid());
}
