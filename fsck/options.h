/* What the caller of a check asks for, and how it hears of what is found. */
#ifndef FSCK_OPTIONS_H
#define FSCK_OPTIONS_H

#include <stdint.h>
#include <time.h>

enum fsck_mode {
    FSCK_CHECK,   /* writes nothing */
    FSCK_PREEN,   /* makes the repairs that lose nothing */
    FSCK_SALVAGE, /* also gives up what is lost */
};

enum fsck_kind {
    FSCK_NOTE, /* no problem, and not counted */

    FSCK_SUPERBLOCK,
    FSCK_REDUNDANCY, /* a bad block that its parity or its copy restores */
    FSCK_LOG,        /* a part of the log is gone; what needed it is reported apart */
    FSCK_TABLE,
    FSCK_INDEX,
    FSCK_SPACE,
    FSCK_SHARED, /* a block has two owners */
    FSCK_TOTALS,
    FSCK_COUNT, /* an inode's links, size, blocks or parent */
    FSCK_NAME,
    FSCK_NAMELESS,
    FSCK_MARK,

    /* Mending these gives something up. */
    FSCK_LOST_COMMITS,
    FSCK_LOST_SEGMENT,
    FSCK_LOST_VALUE,
    FSCK_LOST_INODE,
    FSCK_STRAY,   /* an item that is malformed, or that its object cannot have */
    FSCK_AT_RISK, /* a file that lost commits or segments were about, or may have been */

    FSCK_KINDS
};

struct fsck_finding {
    enum fsck_kind kind;
    const char *path; /* NULL if it is about no file; it may hold any bytes */
    const char *text;
};

/* Zeroed, it asks for a silent check. */
struct fsck_options {
    enum fsck_mode mode;
    struct timespec now; /* for the inodes that a repair makes */
    void (*report)(void *context, const struct fsck_finding *finding);
    void (*progress)(void *context, const char *stage, uint64_t done, uint64_t total);
    void *context;
};

struct fsck_counts {
    uint64_t total;
    uint64_t lossy; /* of those, the ones that only FSCK_SALVAGE mends */
    uint64_t of[FSCK_KINDS];
};

#endif
