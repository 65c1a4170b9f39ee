/* The name space: looking up, making, linking, removing and renaming.
 *
 * An inode that loses its last name is marked for the reaper, and stays usable until then.
 */
#ifndef FS_TREE_H
#define FS_TREE_H

#include "fs/dir.h"

enum {
    TREE_LINK_TARGET_BYTES_MAX = 4095,
    TREE_LINKS_MAX = 65000
};

/* A name in a directory. */
struct place {
    uint64_t dir;
    struct name name;
};

struct fs_new {
    uint32_t mode; /* with its type */
    uint64_t device;
    const char *target; /* of a symbolic link */
    uint32_t umask;     /* applies unless the directory has a default access control list */
};

int fs_lookup(const struct fs_call *call, struct place place, struct inode *inode);
/* The same in a directory that is already loaded. An absent name is no error, and gives ino 0. */
int fs_find_in(const struct fs_call *call, const struct inode *dir, struct name name,
               struct inode *inode);
int fs_make(const struct fs_call *call, struct place place, const struct fs_new *new,
            struct inode *inode);
/* A file with no name, as O_TMPFILE makes. It is reaped unless it gets one. */
int fs_make_unnamed(const struct fs_call *call, const struct inode *dir, const struct fs_new *new,
                    struct inode *inode);
/* With `unnamed` the caller knows that it was made so, and has kept it from the reaper. */
int fs_link(const struct fs_call *call, struct place place, struct inode *inode, bool unnamed);
/* unlink(2), or with `directory` rmdir(2). */
int fs_remove(const struct fs_call *call, struct place place, bool directory);
/* `flags` as for renameat2(2): RENAME_NOREPLACE, RENAME_WHITEOUT or RENAME_EXCHANGE. */
int fs_rename(const struct fs_call *call, struct place from, struct place to, uint32_t flags);

/* Makes the root of an empty store. */
int fs_make_root(const struct fs_call *call);

#endif
