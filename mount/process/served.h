/* A store that another process is serving: its entry in the mount table, and its daemon. */
#ifndef MOUNT_PROCESS_SERVED_H
#define MOUNT_PROCESS_SERVED_H

#include "base/error.h"
#include "fs/private_ioctl.h"

#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>

struct served {
    char dir[PATH_MAX]; /* absolute */
    struct libmnt_fs *entry;
    uid_t uid; /* of the user who mounted it */
    gid_t gid;
    bool allows_others;
};

/* Finds the store that is mounted topmost on `dir`. On success, call served_release. */
int served_find(const char *dir, struct served *served, struct error *error);
void served_release(struct served *served);

/* Sends the daemon an ioctl that takes no input. `answer` is NULL if it gives no output either. */
int served_ask(const struct served *served, uint32_t request, void *answer, struct error *error);

#endif
