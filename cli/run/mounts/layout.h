/* Where a store shows in the mount tree: every place that a transaction's view must cover. */
#ifndef CLI_RUN_MOUNTS_LAYOUT_H
#define CLI_RUN_MOUNTS_LAYOUT_H

#include "base/error.h"

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

/* A mount of the store, or a mount of something else below one, which must stay in sight. */
struct layer {
    char *target;
    char *source; /* the store's: its root, relative to the base ("" for the same). Else NULL. */
    unsigned long flags; /* MS_RDONLY, MS_NOSUID and their kin */
    uint64_t mount_id;
    uint64_t ino; /* of its root */
    /* A mount of the store whose source has lost its name, or is out of our reach. The view cannot
     * cover it, so it stays in sight, read-only. It has no `source`. */
    bool stranded;
    bool nameless; /* of those, the first kind */
};

struct layout {
    struct layer *layers; /* parents first */
    size_t count;
    const struct layer *base; /* a mount of the store that holds what all the others show */
    bool is_nested;           /* what the base shows is another run's view */
    dev_t device;
    char *cwd;
    uint64_t cwd_ino;
};

/* Surveys the store that holds the working directory. Free the layout whatever the result. */
int layout_survey(struct layout *layout, struct error *error);

/* Checks that the surveyed paths lead to the same inodes in the view. -EAGAIN if one does not,
 * which another survey may mend. If this survey is the `last`, such a mount is stranded instead. */
int layout_match(struct layout *layout, int view_fd, bool last, struct error *error);

/* Whether the view will hide `path`. */
bool layout_covers(const struct layout *layout, const char *path);

void layout_free(struct layout *layout);

/* The name that `path` stands for, relative to the base, in memory that the caller frees. Where
 * the path passes through an absent directory, it is that directory's name. */
int layout_locate(const struct layout *layout, const char *path, char **out, struct error *error);

#endif
