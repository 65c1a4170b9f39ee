/* Offsets in a listing, for a program whose off_t may have only 32 bits.
 *
 * A place in a directory is a hash of 62 bits (fs/dir.h), at which such a program's readdir stops
 * with EOVERFLOW. So each directory that it opens translates places into offsets below 2^31:
 *
 *   0 to 2           the same places: ".", ".." and the first name
 *   up to 2^30 + 2   the start of a bucket: the places that share their top 30 bits
 *   above that       an index into the open directory's table of exact places
 *
 * 1. The offset after a name is the start of the next bucket, unless its own bucket holds a further
 *    name. Only then does it take a slot of the table: about 500 in a listing of a million.
 * 2. So an offset keeps its meaning until the directory is closed, whatever is added or removed. No
 *    name is listed twice, and only one that was added after the offset was given can be missed.
 * 3. The kernel has one cached listing for all who open a directory, with the offsets in it. These
 *    listings neither fill it nor read it.
 */
#ifndef MOUNT_OPS_OFFSETS_H
#define MOUNT_OPS_OFFSETS_H

#include "base/buffer.h"
#include "fs/dir.h"

/* In both, `exact` is the open directory's table, which starts empty. */

/* The offset for the place `next`, which fs_list has handed out. It reads the directory. */
int offsets_from_place(struct numbers *exact, const struct fs_call *call, const struct inode *dir,
                       uint64_t next, uint64_t *offset);
/* An offset that was never given leads to the end. */
uint64_t offsets_to_place(const struct numbers *exact, uint64_t offset);

#endif
