/* Pairing each file of one tree with what it has become in the other. The first rule that fits
 * wins:
 *
 * 1. The same inode under the same name.
 * 2. The same inode under another name.
 * 3. The same type under the same name, as after `sed -i`.
 *
 * A name in a renamed directory is the same name. Content is never used to guess at a rename.
 */
#ifndef CLI_DIFF_MATCH_H
#define CLI_DIFF_MATCH_H

#include "cli/diff/scan.h"

/* Sets each file's partner. It fails only for lack of memory. */
int match_trees(const struct diff_tree *before, const struct diff_tree *after);

/* The file that had the name of `file`, which is in `after`, by way of its directory's partner. */
struct diff_file *match_namesake(const struct diff_tree *before, const struct diff_tree *after,
                                 const struct diff_file *file);

#endif
