/* Free space, exactly: a block is owned if and only if the tree has it or the log's tail claims
 * it, and never both. */
#ifndef FSCK_SPACE_H
#define FSCK_SPACE_H

#include "fsck/check.h"

void fsck_check_space(struct check *check);

#endif
