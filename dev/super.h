/* The superblock: the root of everything on the device. docs/format.md has its bytes.
 *
 * 1. Generation g is written to blocks g % 2 and 64 + g % 2. A torn write leaves generation g - 1
 *    whole, and one damaged block leaves the other copy of g.
 * 2. The magic, the checksum and the version keep their places in every format, so that any
 *    release can tell a newer store from a damaged one.
 */
#ifndef DEV_SUPER_H
#define DEV_SUPER_H

#include "dev/btree_node.h"
#include "dev/totals.h"
#include "dev/transfer.h"

enum {
    SUPER_VERSION = 1,
    SUPER_FORMAT_NEWEST = 2,
    SUPER_MIRROR_BLOCK = 64,
    SUPER_LOG_FIRST_BLOCK = 128,
    SUPER_LOG_BLOCKS_MIN = 256,
    SUPER_LABEL_BYTES = 64,
    SUPER_RAFT_BYTES_MAX = 2048,
};

#define SUPER_BLOCKS_MAX (UINT64_C(1) << 36)

/* The features that this release knows. */
#define SUPER_RO_COMPAT_CLUSTER UINT32_C(1) /* it is a member of a cluster */
#define SUPER_RO_COMPAT_KNOWN SUPER_RO_COMPAT_CLUSTER
#define SUPER_INCOMPAT_FORMAT_2 UINT32_C(1)        /* it may hold what format 1 does not have */
#define SUPER_INCOMPAT_DEFERRED_PARITY UINT32_C(2) /* a run of the log may span groups */
#define SUPER_INCOMPAT_KNOWN (SUPER_INCOMPAT_FORMAT_2 | SUPER_INCOMPAT_DEFERRED_PARITY)
#define SUPER_INCOMPAT_NEWEST SUPER_INCOMPAT_KNOWN /* what mkfs and an upgrade turn on */

struct super {
    uint32_t version;
    uint32_t compat;    /* features that any release may ignore; it keeps the bits */
    uint32_t ro_compat; /* features that a release must know to write */
    uint32_t incompat;  /* features that a release must know to read */
    uint8_t uuid[16];
    char label[SUPER_LABEL_BYTES];
    uint64_t seed;
    uint64_t blocks;
    uint64_t log_blocks;

    uint64_t generation;
    uint64_t log_start;   /* no record before this position is needed */
    uint64_t log_indexed; /* the trees and the totals reflect the log up to here */
    uint64_t term;
    struct totals totals;
    uint64_t debt; /* blocks that checkpointing every segment would add */
    uint64_t free_blocks;
    uint64_t free_hint; /* a region where the search for free blocks can start */
    uint64_t segments;
    struct btree_ref table;
    struct btree_ref index;
    struct btree_ref space;
    uint64_t name_seed;
    struct rollbacks rollbacks;
    uint32_t raft_meta_length;
    uint8_t
        raft_meta[SUPER_RAFT_BYTES_MAX]; /* replication's state as of `totals`; see RECORD_RAFT */
};

/* The format, as users know it. SUPER_VERSION is only that of the superblock's own layout. */
static inline uint32_t super_format(const struct super *super)
{
    return super->incompat & SUPER_INCOMPAT_FORMAT_2 ? 2 : 1;
}

void super_encode(const struct super *super, uint8_t *block);
/* -ENODATA: no superblock. -EBADMSG: a damaged one. -EPROTONOSUPPORT: a newer format. */
int super_decode(const uint8_t *block, struct super *super, struct error *error);

/* The two blocks that hold this generation. */
void super_locate(uint64_t generation, uint64_t blocks[2]);
/* A transfer that holds both copies, ready for DEV_WRITE_SYNC. NULL if memory ran out. */
struct transfer *super_transfer(struct volume *volume, const struct super *super);

/* Finds the newest superblock, checks it against the device and sets the volume's seed and
 * geometry. *lone tells that one of its two copies is bad. Blocks. Beside super_decode's errors:
 * -ENXIO if the device is shorter than the store, -EROFS if the store can only be read. */
int super_read(struct volume *volume, struct super *super, bool *lone, struct error *error);
/* Writes both copies durably. Blocks. */
int super_write(struct volume *volume, const struct super *super);

#endif
