/* Intercepting the few system calls of a run that never reach the store's daemon.
 *
 * 1. A seccomp filter stops the calls that the tables name, in the command and all its descendants.
 *    A thread of `lapsefs run`, which is outside the transaction, handles them.
 * 2. It is no sandbox: a handler acts only with the rights of whoever started the run.
 * 3. A filter cannot be removed. So if processes outlive the run, a small process stays behind to
 *    let their calls pass, until the last of them has gone.
 */
#ifndef CLI_RUN_INTERCEPT_INTERCEPT_H
#define CLI_RUN_INTERCEPT_INTERCEPT_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

/* Answers, beside 0 and a negative errno, which become the call's result. */
enum {
    INTERCEPT_PASS = 1,  /* the kernel carries the call out */
    INTERCEPT_LATER = 2, /* the handler keeps a copy of the call, for intercepted_answer */
};

/* A system call that a thread is stopped in. */
struct intercepted {
    int listener;
    uint64_t id;
    pid_t thread;
    uint32_t arch; /* AUDIT_ARCH_* */
    uint64_t arguments[6];
};

/* Stops `syscall` where its argument number `argument`, masked, equals `value`. */
struct intercept_rule {
    const char *syscall;
    uint32_t argument;
    uint64_t mask; /* 0: every such call */
    uint64_t value;
    int (*handle)(void *context, const struct intercepted *call);
};

/* The callbacks run on the interceptor's thread. `started` and `tick` may be NULL. */
struct intercept_table {
    const struct intercept_rule *rules;
    size_t count;
    void (*started)(void *context); /* the filter is in place */
    /* Called after each call and when due. Returns the milliseconds to the next time, or -1. */
    int (*tick)(void *context);
    void *context;
    bool is_relayed; /* a nested run handles these calls of its command: see relay.h */
};

struct interceptor;

/* The tables stay the caller's until interceptor_close. */
int interceptor_open(const struct intercept_table *tables, size_t count, struct interceptor **out);

/* In a forked child, while it has CAP_SYS_ADMIN in its user namespace. Nothing is intercepted where
 * the kernel has no seccomp, or an ancestor intercepts calls already and gives no relay. */
void interceptor_install(const struct interceptor *interceptor);

/* In the parent, after the fork. */
int interceptor_start(struct interceptor *interceptor);
/* No callback runs after this, and calls wait until interceptor_close. */
void interceptor_stop(struct interceptor *interceptor);
/* Every call that was put off must have been answered. Accepts NULL. */
void interceptor_close(struct interceptor *interceptor);

/* These may be called from any thread. A signal or a death ends a call at any time, and the id of
 * its thread can then be reused: check that it still waits before trusting what /proc said. */
bool intercepted_is_waiting(const struct intercepted *call);
void intercepted_answer(const struct intercepted *call, int answer);
int intercepted_read(const struct intercepted *call, uint64_t address, void *bytes, size_t size);
int intercepted_write(const struct intercepted *call, uint64_t address, void *bytes, size_t size);

#endif
