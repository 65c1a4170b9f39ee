/* One call to the file system: who makes it, when, and in which transaction.
 *
 * Every fs_* operation takes one, returns a negative errno on failure, and may return -E_WAIT
 * (see base/wait.h). Its writes up to a failure are undone by the transaction's step.
 */
#ifndef FS_CALL_H
#define FS_CALL_H

#include "base/idmap.h"
#include "txn/txn.h"

#include <time.h>

enum fs_power {
    FS_OVERRIDE_MODES, /* CAP_DAC_OVERRIDE */
    FS_ACT_AS_OWNER,   /* CAP_FOWNER */
    FS_KEEP_SETID,     /* CAP_FSETID */
    FS_ADMINISTER,     /* CAP_SYS_ADMIN */
};

enum fs_membership {
    FS_NOT_IN_GROUP,
    FS_IN_GROUP,
    FS_GROUPS_UNKNOWN
};

/* The rest of a caller's credentials. They are dear to find out, so they are asked for only when
 * the answer depends on them. */
struct fs_identity {
    enum fs_membership (*in_group)(void *context, uint32_t gid);
    bool (*has_power)(void *context, enum fs_power power);
    int (*umask)(void *context);           /* -ENODATA if it is unknown */
    uint64_t (*size_limit)(void *context); /* RLIMIT_FSIZE; UINT64_MAX if there is none */
    void *context;
};

struct fs_call {
    struct txn *txn;
    struct timespec now;
    uint32_t uid;
    uint32_t gid;
    const struct fs_identity *identity; /* NULL: the kernel has checked the permissions */
    bool follows_no_links;              /* as on a mount with nosymfollow */
    struct trail *trail;                /* may be NULL */
    struct stamps *stamps;              /* of an interactive transaction that can write */
    const struct idmap *mount_points;   /* by inode; NULL: none, or the kernel has checked */
};

static inline bool fs_is_mount_point(const struct fs_call *call, uint64_t ino)
{
    return call->mount_points && idmap_find(call->mount_points, ino);
}

#endif
