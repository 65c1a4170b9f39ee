/* The files that a run has asked to lock: from a descriptor in the run to the real file. */
#ifndef CLI_RUN_LOCKS_FILES_H
#define CLI_RUN_LOCKS_FILES_H

#include "base/idmap.h"
#include "cli/run/intercept/intercept.h"
#include "cli/run/locks/real.h"

struct locked_file {
    uint64_t ino;
    struct real_file real;
    int view_fd;                /* our own, of the view's copy; -1 until this attempt locks it */
    struct rangeset was_shared; /* every shared lock that this attempt has been given */
    struct key_range asked;     /* spans the bytes that it has asked for, in either mode */
    uint64_t granted_ns;        /* when it was last given one */
    uint32_t refusals;          /* by others' locks, since it last caught up */
    uint64_t refused_ns;        /* the first of those */

    bool is_foreign; /* it is not in the view: see foreign.c */
    dev_t device;
    struct rangeset was_exclusive;
    struct idmap askers; /* process: the descriptor through which it last asked */
};

struct locked_files {
    const char *root; /* where the view's root is outside the run */
    dev_t device;
    uint64_t txn_id;
    bool read_only;
    struct locked_file *outermost; /* the first that the command asked to lock exclusively */
    bool outermost_by_flock;
    struct idmap by_ino;         /* struct locked_file, or NULL where there is no real file */
    struct idmap foreign;        /* struct locked_file, by a hash of its device and inode */
    struct idmap view_mounts;    /* the ids of mounts that show the transaction */
    struct idmap foreign_mounts; /* of those that do not, each with a descriptor that stays open */
};

/* The file that the call's first argument is open on. *out is NULL if the kernel's own lock is all
 * that it needs. -E_MOVED: the real file has been moved or removed. */
int locked_files_find(struct locked_files *files, const struct intercepted *call, uint64_t *size,
                      struct locked_file **out);

void locked_files_add_request(struct locked_files *files, struct locked_file *file,
                              struct filelock lock);

/* The next file in the view, or NULL. *cursor starts as NULL. */
struct locked_file *locked_files_next(const struct locked_files *files, struct idmap_slot **cursor);

/* Releases every lock, and forgets every file but the outermost. */
void locked_files_reset(struct locked_files *files);
void locked_files_free(struct locked_files *files);

/* Whether a process of the run still has a lock in this range. Suits real_file_release_shared. */
bool locked_file_is_in_use(void *file, struct key_range range);
/* Whether the transaction has changed it through a mapping. */
bool locked_file_was_mapped(const struct locked_file *file);

#endif
