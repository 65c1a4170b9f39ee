/* liblapsefs: transactions on a mounted lapsefs store. Build with `pkg-config lapsefs`.
 *
 * Caveats
 * 1. A result is 0 or a negative errno. errno itself means nothing after a call.
 * 2. Only what is reached through lapsefs_txn_dirfd() belongs to a transaction. An absolute path,
 *    a symbolic link to one, or ".." from that directory leads out of it.
 * 3. Flush what your own process buffers (stdio, streams) before you commit. Writes through a
 *    shared mapping need no msync.
 * 4. A commit may meet a conflict. Be ready to run the whole transaction again, and keep effects
 *    outside the store until it has committed.
 * 5. After -EIO (the device failed, or the primary lost its role) or -ENOTCONN (the daemon died)
 *    from a commit or a batch, the outcome is unknown: all of it or none. After any other error
 *    nothing has changed.
 * 6. A signal handler interrupts a wait for a lock, or lapsefs_wait(), with -EINTR, whether or not
 *    it has SA_RESTART. Any other wait ends only for a signal that kills the caller.
 * 7. Any number of threads may share a store, and a forked child may go on using it. They may
 *    share a transaction's directory too, but only one at a time may pass the transaction itself
 *    to this library.
 * 8. A transaction is aborted when the last copy of its descriptor is closed, so a dead owner
 *    leaves nothing behind. A child forked after lapsefs_begin() holds a copy until it execs.
 * 9. A file lock in a transaction's directory is granted at once. The commit needs the same lock on
 *    the real file, and conflicts while another process has it.
 * 10. A path beneath another mount gets -EXDEV, except in a read-only transaction.
 *
 * The flags, the opcodes and the lapsefs_ioc_* structures are in <lapsefs_ioctl.h>.
 */
#ifndef LAPSEFS_H
#define LAPSEFS_H

#include "lapsefs_ioctl.h"

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* ---- Stores ---- */

/* A directory of a store. Transactions and batches see the tree below it, and nothing above. */
struct lapsefs;

/* Opens any directory of a store that the caller may list.
 *
 * -ENOTTY: it is on another kind of file system. Otherwise the errors of open(2). */
int lapsefs_open(const char *dir, struct lapsefs **out);

/* As lapsefs_open, with `dir` relative to `dirfd`. Batches on a directory that was opened through
 * lapsefs_txn_dirfd() join that transaction. */
int lapsefs_openat(int dirfd, const char *dir, struct lapsefs **out);

/* Transactions begun on the store go on. NULL is allowed. */
void lapsefs_close(struct lapsefs *store);

/* The store's identity and latest commit, and whether the directory is inside a transaction. */
int lapsefs_info(struct lapsefs *store, struct lapsefs_ioc_info *out);

/* ---- Interactive transactions: ordinary system calls on a private directory ---- */

struct lapsefs_txn;

/* With no flags, the transaction reads a snapshot, holds up nobody, and learns at its commit
 * whether it conflicted.
 *
 * LAPSEFS_READ_ONLY  never conflicts; gives up writing.
 * LAPSEFS_LOCKING    queues behind other transactions instead of conflicting with them; any call
 *                    in it may wait, or fail with EDEADLK or ETIMEDOUT. Plain calls ignore locks,
 *                    so they can still make it conflict.
 * LAPSEFS_NOSYNC     commits without waiting for the device; a crash within the mount's commit=
 *                    interval may lose it, whole, with all that followed it.
 *
 * In a directory of another transaction, it is nested in that one: it reads a snapshot of its
 * parent and commits into it, with the number 0. Nothing is durable or seen outside until the
 * outermost commits. The end of a parent aborts its children.
 *
 * -EALREADY: that would nest over 16 deep. -EMFILE: the user has too many open.
 * -EROFS: the store or the parent takes no changes, and LAPSEFS_READ_ONLY is not set. On a replica,
 * lapsefs_members() names the primary. -EBUSY: it is a replica that is still fetching segments, and
 * has no snapshot to give; plain reads work meanwhile. */
int lapsefs_begin(struct lapsefs *store, unsigned flags, struct lapsefs_txn **out);

/* As lapsefs_begin, with its own limit on each wait for a lock. 0: the mount's lock_timeout=. */
int lapsefs_begin_timeout(struct lapsefs *store, unsigned flags, uint32_t lock_timeout_ms,
                          struct lapsefs_txn **out);

/* The transaction's copy of the store's directory, for openat(2) and its family, or fchdir(2). Do
 * not close it. Descriptors opened through it get ESTALE once the transaction is over. */
int lapsefs_txn_dirfd(const struct lapsefs_txn *txn);

/* The number that `lapsefs status` shows and lapsefs_abort_id() takes. */
uint64_t lapsefs_txn_id(const struct lapsefs_txn *txn);

/* 0 while the transaction can go on, or else the error that has doomed it (-EDEADLK, -ETIMEDOUT,
 * -ENOSPC, -ENOMEM, -ESTALE) or ended it. It does not foretell a conflict, but gives -EAGAIN once
 * the transaction has kept trying to create a name that another has changed. */
int lapsefs_txn_error(struct lapsefs_txn *txn);

/* Locks a name, present or absent, and what it names, until the transaction ends. `path` is
 * relative to the transaction's directory, and a symbolic link at its end is not followed. Works in
 * any writable transaction: lock first, in one agreed order, and transactions that do the same
 * neither conflict nor deadlock.
 *
 * -EACCES: the caller can change neither the file nor its directory.
 * -ETIMEDOUT, -EINTR: the lock was not taken, and the transaction goes on. -EDEADLK: abort it. */
int lapsefs_lock(struct lapsefs_txn *txn, const char *path);

/* Commits, and frees `txn` whatever the result. 0 means durable, unless LAPSEFS_NOSYNC was set.
 *
 * -EAGAIN: a conflict. -EDEADLK, -ETIMEDOUT, -EINTR: a wait for a lock failed. These four are
 * worth another try. -ENOSPC, -ENOMEM: it does not fit. -ESTALE: its snapshot kept too many old
 * versions alive. -ESRCH: someone aborted it. -ETXTBSY: a program that it changed has been
 * started. -EBUSY: something has been mounted on what it changed. -ENOLCK: the daemon could not ask
 * for one of its file locks. */
int lapsefs_commit(struct lapsefs_txn *txn);

struct lapsefs_outcome {
    uint64_t commit;     /* after 0: its number in the commit order */
    char conflict[1000]; /* the path that an error is about, or ""; a long one loses its start */
};

/* As lapsefs_commit, and says more. */
int lapsefs_commit_outcome(struct lapsefs_txn *txn, struct lapsefs_outcome *out);

/* Discards the changes, releases the locks and frees `txn`. NULL is allowed. */
void lapsefs_abort(struct lapsefs_txn *txn);

struct lapsefs_change {
    const char *path; /* relative to the transaction's directory */
    char kind;        /* 'A' added, 'M' modified, 'D' deleted */
};

/* What a commit would change, sorted by path. One free(*out) releases the array and its text. */
int lapsefs_changes(struct lapsefs_txn *txn, struct lapsefs_change **out, size_t *count);

/* ---- Batches: a whole transaction in one call ---- */

/* ADD: once the batch has succeeded, replace the int64_t at `data` with the sum. */
#define LAPSEFS_OPF_FETCH 0x10000U

/* Start from zeros, which mean the defaults. Only READ, and ADD with LAPSEFS_OPF_FETCH, write to
 * `data`, which must then overlap no path. An `offset`, `length` or `target` that the operation has
 * no use for gets -EINVAL. */
struct lapsefs_op {
    enum lapsefs_opcode code;
    const char *path; /* relative to the store's directory, which it cannot leave (-EXDEV) */
    uint64_t offset;  /* TRUNCATE: the new size */
    void *data;
    size_t length;      /* ADD: 0 or sizeof(int64_t) */
    const char *target; /* RENAME: the new path */
    uint32_t mode;      /* of what it creates; 0: 0666 or 0777 less the umask */
    uint32_t flags;     /* LAPSEFS_OPF_* */
    int64_t result;     /* out: bytes read or written, or 0, or a negative errno */
    uint64_t reserved[3];
};

/* Runs the operations in order, each seeing those before it, as one transaction. It must fit in
 * half of the mount's memory= (-ENOMEM). It waits for locks that transactions hold (-ETIMEDOUT,
 * -EINTR), and never conflicts. `flags` are as for lapsefs_begin.
 *
 * The first operation to fail gives the batch its error: -ECANCELED from COMPARE, EXISTS or
 * ABSENT, and otherwise what the like system call would give. Operations that were not reached
 * have the result -ECANCELED, and READs that were reached have their data. */
int lapsefs_apply(struct lapsefs *store, struct lapsefs_op *ops, size_t count, unsigned flags);

/* As lapsefs_apply, and gives the commit's number: 0 if the batch joined a transaction. */
int lapsefs_apply_outcome(struct lapsefs *store, struct lapsefs_op *ops, size_t count,
                          unsigned flags, struct lapsefs_outcome *out);

/* ---- Queues: many batches in flight from one thread ---- */

/* Batches go through memory that is shared with the daemon, so there is no system call while both
 * sides are busy. They run in the order of their submission, each as a transaction of its own with
 * the rules of lapsefs_apply, and are reaped in that order. One that fails does not stop the next.
 *
 * One thread at a time may use a queue. A forked child may only close it. Once all that had it have
 * exited, its batches that have not run never will. */
struct lapsefs_queue;

struct lapsefs_done {
    void *tag;
    int result;      /* as from lapsefs_apply: 0 means durable, unless LAPSEFS_NOSYNC was set */
    uint64_t commit; /* as from lapsefs_apply_outcome */
};

/* Opens a queue for `depth` batches, from 1 to LAPSEFS_QUEUE_DEPTH_MAX. It acts with the caller's
 * credentials, umask and RLIMIT_FSIZE of this moment, as a descriptor does, and outlives `store`.
 * If the caller is in another mount namespace than the daemon, batches get -ESRCH once the daemon
 * cannot see its mounts: when its main thread has ended, or this one if the namespace is its own.
 *
 * -EMFILE: the user has 64 queues, or the store 256. -ENOMEM: the queues, of a little over 1 MiB
 * each, would take a quarter of the mount's memory=. -EHOSTUNREACH: the daemon is in another
 * network namespace, and is not root or cannot see the caller. -ENOTTY: the daemon is of
 * release 1.0. */
int lapsefs_queue_open(struct lapsefs *store, unsigned depth, struct lapsefs_queue **out);

/* Never waits for a batch. Leave `ops` and their data in place until `tag` is reaped, which fills
 * in the results. After an error, nothing was submitted.
 *
 * It calls syncfs(2) first, so that the batch comes after what was stored through mappings, unless
 * no file has been read or written by a system call since the store was mounted.
 *
 * -EAGAIN: reap first. That is when `depth` are in flight, or sooner if some are over 2 KiB.
 * -EMSGSIZE: it is over 1 MiB, with its paths and 64 bytes an operation; use lapsefs_apply. */
int lapsefs_queue_submit(struct lapsefs_queue *queue, struct lapsefs_op *ops, size_t count,
                         unsigned flags, void *tag);

/* Returns how many of `done` it has filled in, at most `most`. If none is ready and some are in
 * flight, it waits for up to `timeout_ms`; -1 is for ever. While waits last under 0.4 ms,
 * it spends them on the processor and not asleep.
 *
 * -EINTR: a signal handler has run. If the daemon dies, each batch in flight is reaped with
 * -ENOTCONN, and later calls give that too. */
int lapsefs_queue_reap(struct lapsefs_queue *queue, struct lapsefs_done *done, size_t most,
                       int timeout_ms);

/* For poll(2): it is readable while a batch can be reaped, and now and then for nothing. Do not
 * read or close it. With EPOLLET, reap until that gives 0. */
int lapsefs_queue_fd(const struct lapsefs_queue *queue);

/* Waits for the batches in flight, and discards their results. NULL is allowed. */
void lapsefs_queue_close(struct lapsefs_queue *queue);

/* ---- Administration ---- */

/* Returns once every change made so far is durable. Few kernels pass syncfs(2) on. */
int lapsefs_sync(struct lapsefs *store);

/* Returns once every change made so far is in a checkpoint, and freed space is free. */
int lapsefs_checkpoint(struct lapsefs *store);

/* Grows the store to `*bytes` (0: the whole device), extending an image file if need be, and sets
 * `*bytes` to the new size. For root and the user who mounted the store.
 *
 * -EINVAL: that is less than its size now. -ENOSPC: that is more than the block device holds. */
int lapsefs_grow(struct lapsefs *store, uint64_t *bytes);

/* Turns on the newest format, after which older releases cannot open the store. For the same
 * callers as lapsefs_grow. -ENOTTY: the daemon is of release 1.0. LAPSEFS_IOC_UPGRADE has the other
 * errors. */
int lapsefs_upgrade(struct lapsefs *store, struct lapsefs_ioc_upgrade *outcome);

/* Does a slice of a scrub, as LAPSEFS_IOC_SCRUB says. Start with `flags` of LAPSEFS_SCRUB_BEGIN and
 * the rest zero, and call it again with what it leaves until they have LAPSEFS_SCRUB_DONE. */
int lapsefs_scrub(struct lapsefs *store, struct lapsefs_ioc_scrub *scrub);

/* Aborts an open transaction: one of the caller's own, or anyone's for root. -ESRCH: none such. */
int lapsefs_abort_id(struct lapsefs *store, uint64_t id);

struct lapsefs_stat {
    const char *key;
    const char *value; /* numbers are decimal */
    char type;         /* 'g' gauge, 'c' counter, 's' string */
};

/* The keys of `lapsefs status`. One free(*out) releases the array and its text. */
int lapsefs_status(struct lapsefs *store, struct lapsefs_stat **out, size_t *count);

/* The caller's open transactions, or everyone's for root. Release them with free(*out). */
int lapsefs_transactions(struct lapsefs *store, struct lapsefs_ioc_transaction **out,
                         size_t *count);

/* ---- Clusters ---- */

/* Returns once the commit with this number is durable and every call on this mount sees it. To read
 * your own writes on a replica, pass the number from the outcome that the primary gave.
 *
 * -ETIMEDOUT after `timeout_ms` (0: the mount's lock_timeout=). -EINTR. -ESTALE: it was a
 * LAPSEFS_NOSYNC commit, and a fail-over took it back. */
int lapsefs_wait(struct lapsefs *store, uint64_t commit, uint32_t timeout_ms);

/* The members that this one knows of: none outside a cluster. While there is a primary, it has
 * LAPSEFS_MEMBER_PRIMARY. Release them with free(*out). */
int lapsefs_members(struct lapsefs *store, struct lapsefs_ioc_member **out, size_t *count);

/* Removes the member with this address (NULL: this one), or makes it the primary. Any member can be
 * asked. For root and the user who mounted the store.
 *
 * -EOPNOTSUPP: the store is in no cluster. -ENOENT: no such member. -EINVAL: it is the only voter
 * (REMOVE), or no voter (PROMOTE). -ETIMEDOUT: no primary confirmed it; it may yet happen. */
int lapsefs_cluster_order(struct lapsefs *store, enum lapsefs_order order, const char *address);

#ifdef __cplusplus
}
#endif

#endif
