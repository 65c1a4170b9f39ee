/* Landlock rules that deny every write but those to the files and directories that they name. */
#ifndef CLI_RUN_MOUNTS_LANDLOCK_H
#define CLI_RUN_MOUNTS_LANDLOCK_H

#include "base/error.h"

#include <stdint.h>

struct landlock {
    int fd;
    uint64_t denied; /* LANDLOCK_ACCESS_FS_* */
};

/* Fails, saying why, unless the kernel can enforce them. */
int landlock_check(struct error *error);

int landlock_open(struct landlock *rules);
/* Allows writes to a file, or to all that is below a directory. */
int landlock_allow(const struct landlock *rules, const char *path);
/* Binds this thread and its descendants for good, and closes the rules. Needs CAP_SYS_ADMIN. */
int landlock_enforce(struct landlock *rules);

#endif
