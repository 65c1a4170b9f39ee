/* A diff as a patch for `git apply`.
 *
 * It holds the names and content of regular files and symbolic links, and whether a file's owner
 * may execute it. The rest is left out, and all of that but times and hard links is counted.
 */
#ifndef CLI_DIFF_PATCH_H
#define CLI_DIFF_PATCH_H

#include "cli/diff/diff.h"

#include <stdio.h>

/* Both versions of a file are in memory at once. */
#define PATCH_FILE_BYTES_MAX (256 << 20)

struct patch_omissions {
    size_t count;       /* changes that are left out, in whole or in part */
    const char *path;   /* of the first, in the diff's memory */
    const char *reason; /* what that one is, as in "an empty directory" */
};

/* Fails if content that it needs is unreadable or too large. The caller checks `out` for errors. */
int patch_write(FILE *out, const struct diff *diff, struct patch_omissions *omissions,
                struct error *error);

/* The same for a terminal: control characters are escaped, and a line stands in for content that is
 * binary, unreadable or too large. */
int patch_show(FILE *out, const struct diff *diff, struct error *error);

#endif
