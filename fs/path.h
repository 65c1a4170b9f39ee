/* Resolving a path beneath a directory, for the ioctls, which the kernel does not do it for.
 *
 * ".." and symbolic links are followed while they stay beneath it. Leaving it is -EXDEV.
 */
#ifndef FS_PATH_H
#define FS_PATH_H

#include "fs/tree.h"

enum {
    PATH_BYTES_MAX = 4096 /* with its NUL */
};

struct resolved {
    struct place place;            /* its name is empty if the path ends in "." or ".." */
    struct inode inode;            /* ino 0: the last name is absent */
    bool wants_dir;                /* the path ends in a slash */
    char name[DIR_NAME_BYTES_MAX]; /* what place.name points at */
};

/* With `follow`, a symbolic link at the end is followed too. */
int fs_resolve(const struct fs_call *call, uint64_t root, const char *path, bool follow,
               struct resolved *resolved);

/* The way to the directory of the last path, which the next one often shares. It
 * holds within one step until a directory is moved, removed or has its mode or owner changed. It
 * never passes through a symbolic link. */
struct shortcut {
    const char *prefix; /* points into that path; NULL: there is none */
    size_t length;
    struct inode dir; /* its counts and times may be out of date */
    uint64_t depth;
};

/* fs_resolve for one of several paths from the same root. */
int fs_resolve_next(const struct fs_call *call, uint64_t root, struct shortcut *shortcut,
                    const char *path, bool follow, struct resolved *resolved);

/* Locks the name, present or absent, and the inode that it names, even if that is a link. */
int fs_lock(const struct fs_call *call, uint64_t root, const char *path);

#endif
