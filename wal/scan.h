/* Reading the log forwards, group by group, to find its end. It blocks: it is for a restart, which
 * reads only the bounded part that is not indexed, and for the offline tools. */
#ifndef WAL_SCAN_H
#define WAL_SCAN_H

#include "wal/wal.h"

struct wal_scan {
    /* Called for each record block of each whole group, in order. An error ends the scan. */
    int (*visit)(void *context, const uint8_t *block, const struct wal_header *header);
    void *context;
    bool heal;      /* rewrite the blocks that had to be rebuilt, and erase a torn end */
    uint64_t reach; /* how far past the end to look for proof of damage; 0: WAL_SCAN_REACH */

    uint64_t end;       /* out: beyond the last whole group */
    uint64_t mended;    /* out: blocks that were rebuilt */
    bool torn;          /* out: part of a group lies at the end */
    struct wal_run run; /* out: the blocks before the end that have no parity */
};

enum {
    WAL_SCAN_REACH = 64
};

/* Scans from `position`, which starts a group and a run. -EBADMSG: the group at scan->end is broken
 * and a later one proves that it had been durable. -E_LOG_OVERWRITTEN: the ring has been written
 * over from there. */
int wal_scan(struct wal *wal, uint64_t position, struct wal_scan *scan);

/* Mends what the scan of a read-only mount had to leave, before anything is logged behind it.
 * -ESTALE if the log no longer ends where it did. */
int wal_heal(struct wal *wal);

#endif
