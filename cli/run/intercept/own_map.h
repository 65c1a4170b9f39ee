/* Whether a thread is in a user namespace that maps just the run's own user, or its own group. */
#ifndef CLI_RUN_INTERCEPT_OWN_MAP_H
#define CLI_RUN_INTERCEPT_OWN_MAP_H

#include <stdbool.h>
#include <sys/types.h>

bool own_map_has_only_uid(pid_t thread);
bool own_map_has_only_gid(pid_t thread);

#endif
