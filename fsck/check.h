/* One check of a store: what its passes learn and hand to one another, and to the repair.
 *
 * It shares the engine's codecs and nothing of its bookkeeping, so that it can find the engine's
 * mistakes. It holds three bits a block, about 110 bytes a segment, 56 an inode, and the items of
 * two segments. Once `failure` is set the passes unwind, and what they have found means nothing.
 */
#ifndef FSCK_CHECK_H
#define FSCK_CHECK_H

#include "base/idmap.h"
#include "base/rangeset.h"
#include "ckpt/table.h"
#include "fs/dir.h"
#include "fsck/bitmap.h"
#include "fsck/options.h"
#include "wal/wal.h"

#include <inttypes.h>

struct fsck_segment;

/* A segment's items: its image with its records replayed. */
struct content {
    const struct fsck_segment *segment;
    struct keymap items;
    struct numbers dead; /* blocks of the values that the records replaced */
    const char *loss;    /* NULL if all was there */
};

/* What reading the log has shown. */
struct log_survey {
    struct totals totals; /* as of its last commit */
    uint64_t term;        /* likewise */
    uint64_t end;
    uint64_t unprotected; /* from here to the end, the blocks have no parity */
    uint64_t proven;      /* no write before this position can have been torn */
    uint64_t newest;      /* the highest position that the ring holds */
    uint64_t generation;  /* the highest that it mentions */
    bool cut;             /* acknowledged commits lie beyond the end */
    uint64_t lost;        /* blocks before the end */
    uint8_t *states;      /* enum position_state, from log_start to the end */
    struct buffer spills; /* struct spilled_records */
};

enum {
    CHECK_PROBED_SEGMENTS = 64
};

struct check {
    const struct fsck_options *options;
    bool is_recheck;       /* it follows a repair, so its findings are only counted */
    uint64_t accepted_cut; /* an end of the log that this run has reported; else UINT64_MAX */
    int failure;
    struct fsck_counts counts;
    struct buffer findings; /* struct deferred_finding, each with its strings */

    struct volume volume;
    struct super super;
    struct wal wal; /* for the geometry of the ring, and for wal_scan */
    struct log_survey log;
    bool partial; /* it is still being copied from its cluster, so its files need not add up */

    struct bitmap owned;
    struct bitmap claimed; /* by the unindexed tail, so not yet in the tree of free space */
    struct idmap shared;   /* blocks that have more than one owner */
    struct idmap patches;  /* what bad blocks should hold */

    struct buffer segments; /* struct fsck_segment */
    struct buffer images;
    struct rangeset at_risk;
    struct content walked;
    struct content probed[CHECK_PROBED_SEGMENTS]; /* for looking up single keys */

    struct buffer nodes; /* struct node, by number */
    uint64_t inodes_found;
    struct totals totals; /* as it should be after the edits */
    struct keymap edits;  /* see edits.c */
};

/* A member's items and commits are its cluster's, and no repair may change them. */
static inline bool fsck_is_member(const struct check *check)
{
    return check->super.ro_compat & SUPER_RO_COMPAT_CLUSTER;
}

/* Keeps the first error. Returns whether `rc` is none. */
static inline bool fsck_ok(struct check *check, int rc)
{
    if (rc < 0 && check->failure == 0)
        check->failure = rc;
    return rc >= 0;
}

static inline void fsck_append(struct check *check, struct buffer *buffer, const void *bytes,
                               size_t size)
{
    fsck_ok(check, buffer_append(buffer, bytes, size));
}

#endif
