/* Checking and repairing a store that is not mounted, on any device. It blocks, and does the same
 * each time for the same bytes.
 *
 * 1. What a crash leaves is no problem: a torn end of the log, a superblock with one copy written.
 * 2. A repair rewrites in place only blocks that are already bad. All else goes to free blocks and
 *    takes effect with a superblock, so it can be cut off at any point and run again.
 * 3. Nothing is given up unless the mode allows it and this run has reported it.
 */
#ifndef FSCK_FSCK_H
#define FSCK_FSCK_H

#include "base/error.h"
#include "dev/dev.h"
#include "fsck/options.h"

struct fsck_result {
    struct fsck_counts found;
    struct fsck_counts left; /* by a check that follows the repairs */
    bool member;             /* of a cluster: only repairs that change no file are made */
    bool partial; /* a member that is still being copied: its name space was not checked */
    uint64_t commit;
    uint64_t objects;
    uint64_t blocks; /* of the data area */
    uint64_t blocks_used;
};

/* Returns 0 if it ran to its end, whatever it found. Refuses a device as super_read does. */
int fsck_run(struct dev *dev, const struct fsck_options *options, struct fsck_result *result,
             struct error *error);

#endif
