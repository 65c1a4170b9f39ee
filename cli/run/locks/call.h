/* What an intercepted flock(2) or fcntl(2) asks for. */
#ifndef CLI_RUN_LOCKS_CALL_H
#define CLI_RUN_LOCKS_CALL_H

#include "base/filelock.h"
#include "cli/run/intercept/intercept.h"

enum lock_action {
    LOCK_TRY,
    LOCK_WAIT,
    LOCK_TEST, /* F_GETLK */
    LOCK_LEASE,
};

struct lock_call {
    struct intercepted call;
    enum lock_action action;
    struct filelock lock; /* FILELOCK_NONE: a release, or a call that the kernel will refuse */
};

/* For each of these the descriptor is the first argument, and is of a file of this size. */
int lock_call_decode_flock(const struct intercepted *call, uint64_t size, struct lock_call *out);
int lock_call_decode_fcntl(const struct intercepted *call, uint64_t size, struct lock_call *out);

/* Gives a LOCK_TEST the lock that is in its way. Returns the call's result. */
int lock_call_report(const struct lock_call *call, const struct flock *found);

/* The commands of fcntl64(2) that take the wide structure, which 64-bit headers leave out. */
enum {
    LOCK_CALL_GETLK64 = 12,
    LOCK_CALL_SETLK64 = 13,
    LOCK_CALL_SETLKW64 = 14
};

/* The same three with the native structure. <fcntl.h> may name the wide ones instead. */
#if defined(__LP64__)
enum {
    LOCK_CALL_GETLK = F_GETLK,
    LOCK_CALL_SETLK = F_SETLK,
    LOCK_CALL_SETLKW = F_SETLKW
};
#else
enum {
    LOCK_CALL_GETLK = 5,
    LOCK_CALL_SETLK = 6,
    LOCK_CALL_SETLKW = 7
};
#endif

#endif
