/* Reading and comparing what the files of a tree hold. */
#ifndef CLI_DIFF_CONTENT_H
#define CLI_DIFF_CONTENT_H

#include "base/buffer.h"
#include "cli/diff/scan.h"

/* A file, and the descriptor of its tree. */
struct content {
    int tree_fd;
    const struct diff_file *file;
};

/* Fills an empty buffer with a regular file's bytes or a link's target, and a NUL beyond its size.
 */
int content_load(struct content content, struct buffer *out);

/* These take files of one type, and return 1 if they differ and 0 if not. */
int content_differs(struct content left, struct content right);
int content_flags_differ(struct content left, struct content right);
int content_xattrs_differ(struct content left, struct content right);

#endif
