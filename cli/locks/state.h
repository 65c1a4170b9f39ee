/* What the files of cli/locks/ share. While the interceptor runs, the mutex guards all of it. */
#ifndef CLI_LOCKS_STATE_H
#define CLI_LOCKS_STATE_H

#include "base/queue.h"
#include "cli/locks/call.h"
#include "cli/locks/files.h"
#include "cli/locks/locks.h"

#include <pthread.h>
#include <signal.h>
#include <sys/resource.h>

/* Why an attempt was lost. */
enum loss_cause {
    LOSS_NONE,
    LOSS_CHANGED, /* what it had read changed before it got the lock */
    LOSS_MOVED,   /* the file is no longer where it found it */
    LOSS_MAPPED,
    LOSS_TIMEOUT,
    LOSS_DEADLOCK,
    LOSS_SPINNING, /* it keeps trying to create a name that only its snapshot still has */
    LOSS_ERROR,
};

struct loss {
    enum loss_cause cause;
    const struct locked_file *file; /* may be NULL */
    struct filelock lock;           /* what was wanted, for finding who holds it */
    const char *conflict;           /* a path in the view, or NULL */
    int error;
};

struct waiter;

struct locks {
    struct locks_options options;
    pthread_mutex_t mutex;
    struct locked_files files;
    struct lapsefs_txn *txn;
    pid_t keeper;           /* 0: the command is not running */
    uint32_t timeout_ms;    /* 0 until it is needed */
    uint64_t release_ns;    /* when to look for shared locks that the run has released; 0: never */
    uint64_t check_ns;      /* when we last asked whether the transaction can go on */
    bool has_refused_lease; /* and said so */
    uint32_t checks;        /* of the transaction, in this attempt */
    bool has_told_of_change;
    LIST_HEAD(, waiter) waiters;

    enum loss_cause loss;
    char *failure;

    /* What the command must inherit from us, while we have changed them. */
    struct rlimit open_files;
    struct sigaction wake_action;
};

/* loss.c: records the first loss, and has the command ended. */
void locks_lose(struct locks *locks, struct loss loss);

/* locks.c */
uint64_t locks_timeout_ns(struct locks *locks);

/* grant.c: takes the call's lock if it is free. Returns the call's answer, INTERCEPT_LATER if the
 * attempt is lost, or -EAGAIN and the part that another holds. */
int locks_grant(struct locks *locks, struct locked_file *file, const struct lock_call *call,
                struct filelock *missing);
/* Whether the view's locks on it may not yet show what has been granted. */
bool locks_just_granted(const struct locked_file *file);

/* foreign.c: notes the call's lock, and holds nothing. -EAGAIN: a process outside the run holds
 * *missing, so the call must wait or fail. */
int foreign_try(struct locked_file *file, const struct lock_call *call, struct filelock *missing);
/* Takes a lock that was noted, unless the run still has it. */
int foreign_retake(struct locked_file *file, struct filelock lock, struct filelock *missing);

/* wait.c: a thread for each call that waits, since the kernel has no other way to queue for one. */
int waiter_start(struct locks *locks, struct locked_file *file, const struct lock_call *call,
                 struct filelock missing);
/* Ends the waits that are abandoned or overdue, or with `all` every one. False once none is left.
 */
bool waiters_tend(struct locks *locks, bool all);
/* Whether a wait that began then must end the attempt. */
bool locks_is_overdue(struct locks *locks, uint64_t began_ns);
void waiters_take_signal(struct locks *locks);
void waiters_restore_signal(const struct locks *locks);

#endif
