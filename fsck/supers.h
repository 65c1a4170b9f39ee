/* The four superblock copies. Outside a cluster, all that one holds lies in its first sector. So a
 * crash leaves each copy old or new, and one that is neither is damaged. */
#ifndef FSCK_SUPERS_H
#define FSCK_SUPERS_H

#include "fsck/check.h"

void fsck_check_supers(struct check *check);

/* Durably makes `super` the newest, leaving the present one whole. */
int supers_advance(struct check *check, struct super *super);

#endif
