/* Where a store shows in the mount tree: every place that a transaction's view must cover. */
#ifndef CLI_LAYOUT_H
#define CLI_LAYOUT_H

#include "base/error.h"

#include <stddef.h>

/* A mount of the store, or a mount of something else below one, which must stay in sight. */
struct layer {
    char *target;
    char *source; /* the store's: its root, relative to the base ("" for the same). Else NULL. */
    unsigned long flags; /* MS_RDONLY, MS_NOSUID and their kin */
};

struct layout {
    struct layer *layers; /* parents first */
    size_t count;
    const struct layer *base; /* a mount of the store that holds what all the others show */
    char *cwd;
};

/* Surveys the store that holds the working directory. Free the layout whatever the result. */
int layout_survey(struct layout *layout, struct error *error);

void layout_free(struct layout *layout);

/* The name that `path` stands for, relative to the base, in memory that the caller frees. Where
 * the path passes through an absent directory, it is that directory's name. */
int layout_locate(const struct layout *layout, const char *path, char **out, struct error *error);

#endif
