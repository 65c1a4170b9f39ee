/* What the files of cli/run/locks/ share. While the interceptor runs, the mutex guards all of it.
 */
#ifndef CLI_RUN_LOCKS_STATE_H
#define CLI_RUN_LOCKS_STATE_H

#include "base/queue.h"
#include "cli/run/locks/call.h"
#include "cli/run/locks/files.h"
#include "cli/run/locks/options.h"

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
    bool has_warned_of_change;
    LIST_HEAD(, waiter) waiters;

    enum loss_cause loss;
    char *failure;

    /* What the command must inherit from us, while we have changed them. */
    struct rlimit open_files;
    struct sigaction wake_action;
};

/* How long a wait for a lock may last. The first call may ask the daemon. */
uint64_t locks_timeout_ns(struct locks *locks);

#endif
