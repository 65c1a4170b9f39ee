/* The log index against the log. It must have every position that a segment needs, and may have
 * other blocks of records. It alone can tell whose records a lost block held. */
#ifndef FSCK_INDEX_H
#define FSCK_INDEX_H

#include "fsck/check.h"

void fsck_check_index(struct check *check);

#endif
