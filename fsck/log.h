/* The log from its start to its end: each block and its parity, whose records it holds, and the
 * blocks that they point at. Before the tail each block counts by itself, as it does in a restore.
 */
#ifndef FSCK_LOG_H
#define FSCK_LOG_H

#include "fsck/check.h"

struct spilled_records {
    uint64_t position; /* of the last mention */
    struct stripe stripe;
};

enum position_state {
    POSITION_PARITY,
    POSITION_RECORDS,
    POSITION_LOST
};

void fsck_check_log(struct check *check);

#endif
