/* The shape of the tree, once every name is known: cycles, inodes without a name, and counts. */
#ifndef FSCK_LINKS_H
#define FSCK_LINKS_H

#include "fsck/check.h"

void fsck_check_links(struct check *check);

#endif
