/* Finding the files that may differ between two trees. */
#ifndef CLI_DIFF_SCAN_H
#define CLI_DIFF_SCAN_H

#include "base/error.h"

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/stat.h>

struct diff_file {
    char *path; /* from the tree's root, which is "." */
    struct stat status;
    bool unlisted;             /* a directory that we may not look into */
    struct diff_file *partner; /* what it is on the other side, or NULL: see match.h */
};

struct diff_tree {
    int fd;
    struct diff_file *files; /* in the order of diff_compare_paths */
    size_t count;
    size_t capacity;
};

/* What the caller knows of the changes, which spares a search of the whole trees. */
struct diff_scope {
    /* Each name that has come, gone or been replaced, and a name of each modified file. Those below
     * a directory that has come, gone or been replaced may be left out. */
    const char *const *paths;
    size_t count;
    /* The files, other than directories, that both trees have and that were modified. If `paths`
     * does not lead to every hard link of them all, the whole trees are searched. */
    uint64_t modified_files;
};

/* Fills in both trees afresh. `scope` may be NULL. A path of PATH_MAX bytes
 * or more is an error. */
int scan_trees(struct diff_tree *before, struct diff_tree *after, const struct diff_scope *scope,
               struct error *error);
/* Forgets the files, and keeps the descriptor. */
void scan_clear(struct diff_tree *tree);

/* The file with the first `length` bytes of `path` for its path, or NULL. */
struct diff_file *scan_find(const struct diff_tree *tree, const char *path, size_t length);

/* As strcmp, but the root comes first, and a directory just before what it holds. */
int diff_compare_paths(const char *left, const char *right);

/* As error_system, for "cannot ACTION PATH" with a path that may hold any bytes. */
int diff_path_error(struct error *error, int code, const char *action, const char *path);

static inline bool diff_same_time(struct timespec left, struct timespec right)
{
    return left.tv_sec == right.tv_sec && left.tv_nsec == right.tv_nsec;
}

#endif
