/* The names by which a transaction first and last reached each inode. Keys hold no paths, so this
 * is how a conflict or a change is told to a person. Zeroed memory is an empty trail. */
#ifndef FS_TRAIL_H
#define FS_TRAIL_H

#include "base/buffer.h"
#include "base/idmap.h"
#include "fs/name.h"

struct trail {
    struct idmap steps;
};

/* Does nothing for a NULL trail or ino 0. */
int trail_note(struct trail *trail, uint64_t ino, uint64_t dir, struct name name);
/* The last name by which it reached the inode, if it did. That is valid until the trail changes. */
bool trail_find(const struct trail *trail, uint64_t ino, uint64_t *dir, struct name *name);
/* Takes from a nested transaction's trail the inodes that this one has not reached. With `renames`,
 * also the names that it has given to the others. */
int trail_adopt(struct trail *trail, const struct trail *child, bool renames);
void trail_free(struct trail *trail);

/* Appends the inode's path, then the name unless it is empty, then NUL. The path starts at the
 * first directory that has no name in the trail, which by itself is ".". */
int trail_path(const struct trail *trail, uint64_t ino, struct name name, struct buffer *out);
/* The same by the names with which it first reached them, and so as they were before it. */
int trail_first_path(const struct trail *trail, uint64_t ino, struct buffer *out);

#endif
