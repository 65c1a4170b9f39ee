/* What a caller that sleeps in a walk of a path means to do with the file. The kernel sends no
 * OPEN, so this is read from the arguments of its system call. */
#ifndef MOUNT_CALLER_OPEN_INTENT_H
#define MOUNT_CALLER_OPEN_INTENT_H

#include "mount/caller/caller.h"

struct open_intent {
    bool opens;    /* for use, so not with O_PATH */
    bool writes;   /* or asks whether it may */
    bool rewrites; /* it opens for writes that are not appends */

    /* Addresses in the caller's memory, or 0. */
    uint64_t flags_at; /* of openat2, which counts as opening to read until they are known */
    uint64_t path_at;  /* of access(2) and its kin, with the next two */
    int dir_fd;
    bool follows_link;
};

struct open_intent open_intent_of_flags(uint64_t flags);
struct open_intent open_intent_of(const struct system_call *call);

#endif
