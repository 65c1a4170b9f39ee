/* Every name against its key and against the inode that it points at. */
#ifndef FSCK_NAMES_H
#define FSCK_NAMES_H

#include "fsck/check.h"

void fsck_check_names(struct check *check);

#endif
