/* Where an inode has its name. An event names a directory and a file in it, and the store keeps no
 * way from an inode to its names.
 *
 * A local commit leaves hints: the names by which it reached its files. Those are checked when they
 * are used. Failing that, a directory is searched for in its parent, and a file in all the
 * directories that the kernel knows, since no other has a watcher. One search serves every inode
 * that is wanted by then, and a vain one is not repeated until the kernel meets a new directory.
 */
#ifndef MOUNT_CACHE_PLACES_H
#define MOUNT_CACHE_PLACES_H

#include "fs/trail.h"
#include "fs/tree.h"
#include "mount/cache/nodes.h"

/* Zeroed memory is an empty one. */
struct places {
    struct trail hints;
    struct idmap wanted; /* ino: the nodes' directories_met at its vain search, or 0 */
    struct numbers dirs; /* still to be searched, the last first */
    uint64_t offset;     /* in that one */
};

void places_free(struct places *places);

/* The hints, for adding to. They are forgotten here if they have grown too many. */
struct trail *places_hints(struct places *places);
/* The directory that it was last seen in, or 0. */
uint64_t places_guess(const struct places *places, uint64_t ino);
/* Has the next search look for it. False if there is no need: it is in no known directory. */
bool places_want(struct places *places, const struct nodes *nodes, uint64_t ino);

/* The name is valid until `places` next changes. -ENOENT: it has none. -ENODATA: it has none in a
 * known directory. Of several, any one is found. `searching` starts false, and lasts from one
 * attempt to the next. Only one request may be under way. */
int places_find(struct places *places, const struct nodes *nodes, const struct fs_call *call,
                uint64_t ino, bool *searching, struct place *place);

#endif
