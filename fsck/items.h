/* Every item of every segment, in key order, with its value read and verified. */
#ifndef FSCK_ITEMS_H
#define FSCK_ITEMS_H

#include "fsck/check.h"

void fsck_check_items(struct check *check);

#endif
