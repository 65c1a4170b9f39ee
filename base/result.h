/* Results that have no errno of their own. They are returned negated, as an errno is.
 *
 * Each has one meaning. None reaches a program: result_errno gives what it is told instead.
 */
#ifndef BASE_RESULT_H
#define BASE_RESULT_H

#include <assert.h>
#include <errno.h>

enum {
    /* Nothing has changed, and the attempt is to be made again: see base/wait.h. */
    E_WAIT = 4096,

    /* EOPNOTSUPP: the store's format lacks the feature, until it is upgraded. */
    E_OLD_FORMAT,

    /* Programs know all of these as ESTALE. */
    E_NO_INODE,        /* no inode has this number any more */
    E_SNAPSHOT_LOST,   /* the transaction's snapshot could not be kept */
    E_TXN_OVER,        /* the transaction has ended, or takes no more changes */
    E_ROLLED_BACK,     /* a new primary has rolled back the commit that was read or awaited */
    E_LOOK_UP_AGAIN,   /* the kernel must walk the path again, and repeat the call */
    E_MOVED,           /* a path no longer leads to the inode that was expected */
    E_BYTES_CHANGED,   /* a file no longer has the bytes that were expected */
    E_LOG_OVERWRITTEN, /* the ring has been written over from the position that was asked for */
    E_OLD_SUPERBLOCK,  /* the log was written under a superblock that can no longer be read */
    E_CANNOT_COPY,     /* nothing can stand in for a mount whose source has lost its name */
    E_END_OF_RESULTS
};

/* The result as a program must see it. */
static inline int result_errno(int result)
{
    assert(result != -E_WAIT && result > -E_END_OF_RESULTS);
    if (result == -E_OLD_FORMAT)
        return -EOPNOTSUPP;
    return result < -E_WAIT ? -ESTALE : result;
}

#endif
