/* The lapsefs ioctl ABI. <lapsefs.h> is the easier way in from C.
 *
 * Caveats
 * 1. Structures have one layout for 32- and 64-bit callers, in the machine's byte order, and hold
 *    no pointers. Reserved fields and unknown flags must be zero, or the call gets EINVAL.
 * 2. A failed ioctl still fills in its argument, where the text below says so.
 * 3. Requests are never changed or withdrawn. An addition raises LAPSEFS_ABI_VERSION, and a
 *    request that the daemon does not know gets ENOTTY.
 * 4. Every request goes to an open directory of the store (O_RDONLY | O_DIRECTORY), "the handle",
 *    except ORIGIN, and GROW, UPGRADE, SCRUB, ORDER and a batch that writes: see APPLY.
 * 5. After EIO, or ECONNABORTED or ENOTCONN (the daemon died), from a commit or a batch, the
 *    outcome is unknown: all of it or none. After any other error nothing has changed.
 */
#ifndef LAPSEFS_IOCTL_H
#define LAPSEFS_IOCTL_H

#include <linux/ioctl.h>
#include <stdint.h>

#define LAPSEFS_ABI_VERSION 2
#define LAPSEFS_IOC_TYPE 0xB6
/* The largest multiple of 8 that an ioctl carries: 16376, or 8184 on PowerPC, MIPS and SPARC. */
#define LAPSEFS_IOC_SIZE_MAX ((1 << _IOC_SIZEBITS) - 8)

/* syscall(SYS_syncfs, fd, LAPSEFS_SYNCFS_PAGES_ONLY) writes mapped pages back, and makes nothing
 * durable even where the kernel passes syncfs on. The kernel ignores the second argument. */
#define LAPSEFS_SYNCFS_PAGES_ONLY 0x70616765UL

/* Resolves in every directory, is listed in none, and cannot be created. */
#define LAPSEFS_HIDDEN_NAME ".lapsefs"
#define LAPSEFS_WRITER_NAME "writer"
#define LAPSEFS_WRITER_NO_UMASK 01000 /* in the mode that it is created with: see APPLY */

/* Flags of a transaction or a batch. */
#define LAPSEFS_READ_ONLY 0x1U /* one snapshot and no conflict; changes get EROFS */
#define LAPSEFS_LOCKING 0x2U   /* locks what it touches: waits instead of conflicting */
#define LAPSEFS_NOSYNC 0x4U    /* atomic, but durable only as a plain call is */
/* BEGIN only: the first handle that opens the view takes over the transaction's life. */
#define LAPSEFS_HANDOVER 0x100U
/* APPLY only: following a symbolic link is ELOOP. The daemon cannot see a mount's nosymfollow. */
#define LAPSEFS_NOFOLLOW 0x200U

/* ---- Identity ---- */

#define LAPSEFS_INFO_IN_TRANSACTION 0x1U /* the handle is inside a view */
#define LAPSEFS_INFO_READ_ONLY 0x2U      /* the store, or this view, takes no changes */

struct lapsefs_ioc_info {
    uint32_t abi_version;
    uint32_t flags;  /* LAPSEFS_INFO_* */
    uint64_t commit; /* the number of the latest commit */
    uint8_t uuid[16];
    uint32_t pid; /* the daemon's, in the daemon's own pid namespace */
    uint32_t reserved;
    char control[32]; /* the caller's control directory, relative to the handle */
};
#define LAPSEFS_IOC_INFO _IOR(LAPSEFS_IOC_TYPE, 0, struct lapsefs_ioc_info)

/* ---- Interactive transactions ---- */

/* Opens a private view of the handle's directory. The transaction is aborted when the last
 * descriptor of its handle is closed. If the handle is in a view, it is nested in that transaction.
 *
 * EALREADY: that would nest over 16 deep. EMFILE: the user has too many open. EROFS: the
 * store or the parent takes no changes and LAPSEFS_READ_ONLY is not set. EBUSY: it is a replica
 * that is still fetching segments. */
struct lapsefs_ioc_begin {
    uint32_t flags;
    uint32_t lock_timeout_ms; /* 0: the mount's lock_timeout= */
    uint64_t id;              /* out */
    char view[64];            /* out: the view, relative to the handle */
};
#define LAPSEFS_IOC_BEGIN _IOWR(LAPSEFS_IOC_TYPE, 1, struct lapsefs_ioc_begin)

/* Commits. Like LOCK and the report of changes, it goes through the handle that the transaction
 * lives by: BEGIN's, or with LAPSEFS_HANDOVER the view's. The transaction is over unless the error
 * is EINTR, EINVAL or ESRCH.
 *
 * EAGAIN: a conflict. EDEADLK, ETIMEDOUT: a wait for a lock failed. ENOSPC, ENOMEM: it does not
 * fit. ESTALE: its snapshot pinned too many old versions. ESRCH: the caller has no such
 * transaction, for example after `lapsefs abort`. ETXTBSY, EBUSY, ENOLCK: see <lapsefs.h>. */
struct lapsefs_ioc_commit {
    uint64_t id;
    uint64_t commit; /* out: its number in the commit order; 0 if it is nested */
    uint32_t flags;  /* LAPSEFS_NOSYNC */
    uint32_t reserved;
    char conflict[1000]; /* out: the path that an error is about, cut short at its start */
};
#define LAPSEFS_IOC_COMMIT _IOWR(LAPSEFS_IOC_TYPE, 2, struct lapsefs_ioc_commit)

/* Aborts the transaction with this id. Its owner may, and so may root. */
#define LAPSEFS_IOC_ABORT _IOW(LAPSEFS_IOC_TYPE, 3, uint64_t)

/* Locks a name, present or absent, and what it names, until the transaction ends. The
 * transaction then reads the latest state, unless something that it has read has since changed.
 *
 * EDEADLK: waiting would never end; the transaction can only fail. ETIMEDOUT, EINTR: it goes on. */
struct lapsefs_ioc_lock {
    uint64_t id;
    char path[4096]; /* relative to the view, NUL-terminated; a final link is not followed */
};
#define LAPSEFS_IOC_LOCK _IOW(LAPSEFS_IOC_TYPE, 4, struct lapsefs_ioc_lock)

/* ---- File locks in a transaction ----
 *
 * The kernel keeps a view's file locks apart from those on the real files. These two requests, new
 * in version 2, let the transaction's owner join them, as `lapsefs run` does: take the same lock on
 * the real file, catch up, and keep that lock until the commit has returned. */

#define LAPSEFS_ORIGIN_NEW 0x1U    /* the transaction made it, so there is no real file */
#define LAPSEFS_ORIGIN_MAPPED 0x2U /* the transaction has changed it through a shared mapping */
#define LAPSEFS_ORIGIN_NESTED 0x4U /* the owner of a nested transaction takes this file's locks */

/* Finds the real file behind an open file or directory of a view. It is sent to that descriptor.
 * For a nested transaction, the real file is its parent's.
 *
 * ESRCH: the transaction is another user's. ESTALE: it is over. */
struct lapsefs_ioc_origin {
    /* In: a transaction that answers for those nested in it, or 0.
     * Out: the one that has answered; 0 if the descriptor is in none. */
    uint64_t id;
    uint32_t flags; /* LAPSEFS_ORIGIN_* */
    uint32_t reserved;
    char path[4096]; /* before the transaction moved it, relative to the view; "" if not known */
};
#define LAPSEFS_IOC_ORIGIN _IOWR(LAPSEFS_IOC_TYPE, 15, struct lapsefs_ioc_origin)

/* Moves the transaction to the latest state. It also tells the daemon that the owner takes the real
 * locks from now on, which the commit would otherwise try to do. It goes where COMMIT does.
 *
 * EAGAIN: something that the transaction has read has changed. It goes on, at its old snapshot. */
struct lapsefs_ioc_catch_up {
    uint64_t id;
    /* The file that has just been locked for the first time, or 0. If the thread `pid` has only
     * opened it so far, a change of its size is no conflict. */
    uint64_t ino;
    uint32_t pid;
    uint32_t flags;
    char conflict[1000]; /* out, with EAGAIN: as for COMMIT; "" in a read-only transaction */
};
#define LAPSEFS_CATCH_UP_TEST 1U /* gives the result, and changes nothing */
/* Only tells the daemon about the locks; in a nested transaction, also that `ino` is about to be
 * locked for `pid`. */
#define LAPSEFS_CATCH_UP_STAY 2U
#define LAPSEFS_IOC_CATCH_UP _IOWR(LAPSEFS_IOC_TYPE, 16, struct lapsefs_ioc_catch_up)

/* ---- Batches ---- */

enum lapsefs_opcode {
    LAPSEFS_OP_READ = 1,     /* up to `length` bytes at `offset`; the result is the count */
    LAPSEFS_OP_COMPARE = 2,  /* ECANCELED unless the file holds the data at `offset` */
    LAPSEFS_OP_EXISTS = 3,   /* ECANCELED unless the name exists */
    LAPSEFS_OP_ABSENT = 4,   /* ECANCELED if the name exists */
    LAPSEFS_OP_WRITE = 5,    /* the data at `offset` of an existing file */
    LAPSEFS_OP_PUT = 6,      /* creates the file, or replaces its content */
    LAPSEFS_OP_APPEND = 7,   /* the data at the end of an existing file */
    LAPSEFS_OP_ADD = 8,      /* adds an int64_t to the little-endian one at `offset` */
    LAPSEFS_OP_TRUNCATE = 9, /* sets the size to `offset` */
    LAPSEFS_OP_MKDIR = 10,
    LAPSEFS_OP_UNLINK = 11,
    LAPSEFS_OP_RMDIR = 12,
    LAPSEFS_OP_RENAME = 13, /* `path` to `target` */
};

/* Flags of one operation. Those from 0x10000 up are the library's own. */
#define LAPSEFS_OPF_NOREPLACE 0x1U /* RENAME, PUT: EEXIST if the name exists */
#define LAPSEFS_OPF_EXCHANGE 0x2U  /* RENAME: swaps the two names */
#define LAPSEFS_OPF_CREATE 0x4U    /* WRITE, APPEND, ADD: creates the file if it is absent */

/* The `*_at` fields are byte offsets from the start of the batch. Paths end in NUL, are relative
 * to the batch's directory and cannot leave it (EXDEV). Leave the fields that an operation has no
 * use for zero: they are ignored. */
struct lapsefs_ioc_op {
    uint32_t code;
    uint32_t flags;
    uint32_t mode; /* of a file or directory that it creates; 0: 0666 or 0777 less the umask */
    uint32_t reserved;
    uint64_t path_at;
    uint64_t target_at;
    uint64_t offset;
    uint64_t data_at; /* READ fills the data, and ADD replaces it with the sum */
    uint64_t length;
    int64_t result; /* out: bytes read or written, or 0, or a negative errno */
};

/* A batch is this header, `count` operations, then their paths and data. It is atomic: the first
 * operation that fails gives the ioctl its error, and nothing has changed. The batch comes back
 * with its results either way; operations that were not reached keep the result they came with. */
struct lapsefs_ioc_batch {
    uint32_t flags; /* LAPSEFS_READ_ONLY, LAPSEFS_LOCKING (no effect), LAPSEFS_NOSYNC */
    uint32_t count;
    uint64_t commit; /* out: its number in the commit order */
    uint64_t reserved;
};

/* Runs a batch of `size` bytes. Inside a view, the batch joins that transaction.
 *
 * The kernel does not check ioctls against read-only mounts, so a batch that changes something
 * must come through a descriptor that proves write access (EBADF otherwise):
 *     openat(handle, "<info.control>/writer", O_CREAT | O_RDWR, 0600)
 * That descriptor stands for the handle's directory and serves any number of batches.
 *
 * If the daemon cannot see the caller, as from another pid namespace, the umask that counts is the
 * one that the descriptor was opened under. With LAPSEFS_WRITER_NO_UMASK the batch gets ENODATA
 * instead, and can be sent again through a new descriptor. */
#define LAPSEFS_IOC_APPLY(size) _IOC(_IOC_READ | _IOC_WRITE, LAPSEFS_IOC_TYPE, 5, (size))

/* ---- Buffers: what does not fit in one ioctl ---- */

/* Each handle has one buffer, which lives until it is replaced or the handle is closed. The
 * argument is this header and `length` bytes. */
struct lapsefs_ioc_buffer {
    uint64_t offset;
    uint64_t length; /* in; GET sets it to the count, which is short at the end */
    uint64_t id;     /* out: names the buffer */
};
/* Offset 0 starts a new buffer; any other must be its size so far. ENOMEM: over the limit. */
#define LAPSEFS_IOC_BUFFER_PUT(size) _IOC(_IOC_READ | _IOC_WRITE, LAPSEFS_IOC_TYPE, 6, (size))
#define LAPSEFS_IOC_BUFFER_GET(size) _IOC(_IOC_READ | _IOC_WRITE, LAPSEFS_IOC_TYPE, 7, (size))

/* APPLY of the batch in the caller's buffer with this id. The results are left in the buffer. */
#define LAPSEFS_IOC_APPLY_BUFFER _IOW(LAPSEFS_IOC_TYPE, 8, uint64_t)

/* ---- Queues: many batches in flight, through shared memory. New in version 2. ---- */

#define LAPSEFS_QUEUE_DEPTH_MAX 1024U
#define LAPSEFS_QUEUE_BATCH_BYTES_MAX (1U << 20)
#define LAPSEFS_QUEUE_BYTES_MAX (16U << 20)
#define LAPSEFS_QUEUE_SOCKET_PREFIX "lapsefs-queue-"

/* Opens a queue for batches that would go to this descriptor, with the credentials, umask and
 * RLIMIT_FSIZE that the caller has now. Keep the descriptor open while the queue is.
 *
 * An ioctl cannot return descriptors. So the caller first listens on an abstract Unix stream
 * socket, whose name is a NUL, the prefix and `name` in lower-case hexadecimal. The daemon connects
 * to it, and sends `cookie` with two descriptors: the memory to map, and an eventfd. Closing the
 * connection closes the queue, and so does a `submitted` that is over `depth` ahead of `completed`.
 *
 * EHOSTUNREACH: the daemon cannot reach the socket, as from another network namespace without root.
 * EMFILE: too many queues. ENOMEM: together they would take over a quarter of memory=. */
struct lapsefs_ioc_queue {
    uint32_t depth;   /* a power of two */
    uint32_t bytes;   /* of the memory: a lapsefs_queue_ring, `depth` entries, and the batches */
    uint8_t name[16]; /* random */
    uint64_t cookie;  /* out */
};
#define LAPSEFS_IOC_QUEUE _IOWR(LAPSEFS_IOC_TYPE, 17, struct lapsefs_ioc_queue)

/* Batch number n, counted from 0, has entry n % depth. Batches run and complete in that order. */
struct lapsefs_queue_entry {
    uint32_t at; /* where the batch lies in the memory. It comes back there, as from APPLY. */
    uint32_t size;
    int32_t result; /* out: what APPLY would give, as 0 or a negative errno */
    uint32_t reserved;
};

/* Both sides use these with sequentially consistent atomics. The counts wrap. */
struct lapsefs_queue_ring {
    uint32_t submitted;
    uint32_t reaped;
    /* Set it to be woken. Once `completed` is not `reaped`, the daemon clears it and sends a byte.
     */
    uint32_t client_sleeps;
    uint32_t reserved1[13];

    uint32_t completed;
    /* If this is set after you have changed one of the first three, clear it and write to the
     * eventfd. */
    uint32_t daemon_sleeps;
    uint32_t has_pages; /* the kernel has cached some file's content, which may be mapped */
    uint32_t reserved2[13];
};

/* ---- Reports ---- */

enum lapsefs_report {
    /* Entries: a type byte ('g' gauge, 'c' counter, 's' string), a key, NUL, a value, NUL. */
    LAPSEFS_REPORT_STATUS = 1,
    /* An array of struct lapsefs_ioc_transaction: the caller's own, or all of them for root. */
    LAPSEFS_REPORT_TRANSACTIONS = 2,
    /* What transaction `id` would change, sorted by path, with a deletion before what takes its
     * place. Entries: 'A', 'M' or 'D', a path in the view, NUL. */
    LAPSEFS_REPORT_CHANGES = 3,
    /* An array of struct lapsefs_ioc_member. Empty for a store that is in no cluster. */
    LAPSEFS_REPORT_MEMBERS = 4,
};

struct lapsefs_ioc_transaction {
    uint64_t id;
    uint64_t age_ms;
    uint64_t bytes; /* the memory that its changes take */
    uint32_t uid;
    uint32_t pid; /* of the thread that began it */
    uint32_t flags;
    uint32_t reserved;
};

#define LAPSEFS_MEMBER_VOTER 0x1U
#define LAPSEFS_MEMBER_PRIMARY 0x2U
#define LAPSEFS_MEMBER_SELF 0x4U

struct lapsefs_ioc_member {
    uint64_t id;
    uint64_t lag; /* commits behind the primary, as last heard; UINT64_MAX: unknown */
    uint32_t flags;
    char address[100];
};

/* Writes a report into the handle's buffer. */
struct lapsefs_ioc_report {
    uint32_t kind;
    uint32_t reserved;
    uint64_t id;
    uint64_t size; /* out */
};
#define LAPSEFS_IOC_REPORT _IOWR(LAPSEFS_IOC_TYPE, 9, struct lapsefs_ioc_report)

/* ---- Administration ---- */

/* Returns once every change made so far is durable. ESHUTDOWN after the shutdown ioctl. */
#define LAPSEFS_IOC_SYNC _IO(LAPSEFS_IOC_TYPE, 10)

/* Returns once every change made so far is in a checkpoint, and freed space is free. */
#define LAPSEFS_IOC_CHECKPOINT _IO(LAPSEFS_IOC_TYPE, 11)

/* Takes up the device's first N bytes (0: all of it) and gives back the store's new size. An image
 * file is extended to N. For root and the user who mounted the store, through a writer descriptor
 * (see APPLY). EINVAL: N is below the store's size. ENOSPC: it is beyond the block device's. */
#define LAPSEFS_IOC_GROW _IOWR(LAPSEFS_IOC_TYPE, 12, uint64_t)

/* Turns on the newest format that the daemon knows. New in version 2. For the same callers as GROW,
 * in the same way. In a cluster it goes through any member, and upgrades all.
 *
 * ETIMEDOUT: `member` is down, or runs a release that does not know the format. EBUSY: this member
 * is still fetching segments. */
struct lapsefs_ioc_upgrade {
    uint32_t old_format; /* out */
    uint32_t format;     /* out */
    uint32_t reserved;
    char member[100]; /* out, with ETIMEDOUT: its address */
};
#define LAPSEFS_IOC_UPGRADE _IOWR(LAPSEFS_IOC_TYPE, 20, struct lapsefs_ioc_upgrade)

#define LAPSEFS_SCRUB_BEGIN 0x1U /* in: begins a pass, in place of any other */
#define LAPSEFS_SCRUB_DONE 0x2U  /* out */

/* Checks and repairs the device for about 100 ms; send it again until it is done. New in version 2.
 * For the same callers as GROW, in the same way.
 *
 * ESRCH: no pass has begun. EBUSY: this member is still fetching segments. */
struct lapsefs_ioc_scrub {
    uint32_t flags;
    uint32_t reserved;
    uint64_t checked_bytes; /* out, as are the rest: so far in this pass */
    uint64_t total_bytes;   /* an estimate */
    uint64_t repaired;      /* tree nodes, segments and blocks of file data */
    uint64_t lost;          /* those that could not be repaired */
};
#define LAPSEFS_IOC_SCRUB _IOWR(LAPSEFS_IOC_TYPE, 21, struct lapsefs_ioc_scrub)

/* ---- Clusters ---- */

/* Returns once this commit is durable and every call here sees it: a reader on a replica passes the
 * number that its own commit got on the primary. ETIMEDOUT, EINTR. ESTALE: it was rolled back. */
struct lapsefs_ioc_wait {
    uint64_t commit;
    uint32_t timeout_ms; /* 0: the mount's lock_timeout= */
    uint32_t reserved;
};
#define LAPSEFS_IOC_WAIT _IOW(LAPSEFS_IOC_TYPE, 13, struct lapsefs_ioc_wait)

enum lapsefs_order {
    LAPSEFS_ORDER_REMOVE = 1,
    LAPSEFS_ORDER_PROMOTE = 2, /* makes it the primary */
};

/* Changes the cluster, through any member. For the same callers as GROW, in the same way.
 *
 * EOPNOTSUPP: the store is in no cluster. ENOENT: no such member. EINVAL: it is the only voter, or
 * cannot be primary because it is not yet a voter. ETIMEDOUT: no primary did it in time. */
struct lapsefs_ioc_order {
    uint32_t order;
    char address[100]; /* of the member; "" for this one */
};
#define LAPSEFS_IOC_ORDER _IOW(LAPSEFS_IOC_TYPE, 14, struct lapsefs_ioc_order)

#endif
