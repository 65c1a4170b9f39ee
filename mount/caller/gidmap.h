/* Mapping a caller's own groups into the user namespace that it has just made.
 *
 * An ordinary user can map only one group, so all the others look alike in a run, and a program
 * that copies a file's group cannot. A daemon that runs as root can map the rest. That is no way
 * in:
 *
 * 1. Each group is one that the caller is in, and is mapped to itself.
 * 2. setgroups is denied first, so the caller cannot leave a group that a mode holds against it.
 * 3. It could still give up its primary group for another. So that must be among the supplementary
 *    ones too, as it is after any login.
 */
#ifndef MOUNT_CALLER_GIDMAP_H
#define MOUNT_CALLER_GIDMAP_H

#include <stdint.h>
#include <sys/types.h>

/* PRIVATE_IOC_MAP_GROUPS. */
int gidmap_write(pid_t pid, uint32_t uid, uint32_t gid);

#endif
