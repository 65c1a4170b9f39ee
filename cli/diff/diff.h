/* The changes between two directory trees, as one list that every way of showing them shares.
 *
 *   diff.c     makes the list from what scan.c finds, once match.c has paired the two sides
 *   summary.c  prints it for people, json.c for programs, and patch.c for `git apply`
 *
 * 1. The trees are versions of one store, and stay as they are meanwhile. So an inode number means
 *    the same file in both, and a file with the same ctime in both has not changed.
 * 2. Each name that differs is one change, those below a new, deleted or renamed directory
 * included.
 * 3. A name that comes to hold another type of file is a deletion and an addition.
 * 4. Changes are in the order of their paths, a directory just before what it holds, and a deletion
 *    before what takes its place.
 */
#ifndef CLI_DIFF_DIFF_H
#define CLI_DIFF_DIFF_H

#include "base/error.h"
#include "cli/diff/scan.h"

enum diff_kind {
    DIFF_ADDED,
    DIFF_MODIFIED,
    DIFF_RENAMED,
    DIFF_DELETED,
    DIFF_KINDS,
};

/* How a file that is on both sides differs. */
enum diff_aspect {
    DIFF_CONTENT = 1 << 0,
    DIFF_MODE = 1 << 1,
    DIFF_OWNER = 1 << 2,
    DIFF_XATTRS = 1 << 3,
    DIFF_TIME = 1 << 4,       /* its mtime, though not its content; never a directory's */
    DIFF_REPLACED = 1 << 5,   /* another file has taken its place */
    DIFF_UNREADABLE = 1 << 6, /* it may differ in more, and so may one that is on one side only */
    DIFF_FLAGS = 1 << 7,      /* those of chattr(1) */
};

struct diff_change {
    enum diff_kind kind;
    uint32_t aspects;
    bool carried;                   /* it is renamed only in that a directory above it is */
    const struct diff_file *before; /* NULL if it is added */
    const struct diff_file *after;  /* NULL if it is deleted */
};

/* Zeroed memory is a diff with no changes. */
struct diff {
    struct diff_change *changes;
    size_t count;
    struct diff_tree before;
    struct diff_tree after;
};

/* The descriptors stay the caller's, and are needed again only for a patch. Without a `scope`, all
 * of both trees is searched. After a failure the diff is empty. */
int diff_trees(struct diff *diff, int before_fd, int after_fd, const struct diff_scope *scope,
               struct error *error);
void diff_free(struct diff *diff);

/* The file as it becomes, or else as it was. */
static inline const struct diff_file *diff_subject(const struct diff_change *change)
{
    return change->after ? change->after : change->before;
}

/* "added", "modified", "renamed" or "deleted". */
const char *diff_kind_name(enum diff_kind kind);

#endif
