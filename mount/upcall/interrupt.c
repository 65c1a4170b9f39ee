#include "mount/upcall/interrupt.h"

#define SIGNAL_CHECK_NS (50 * NS_PER_MS)

/* Also has the request attempted again when the next check is due. */
static bool is_time_to_check(struct upcall *upcall)
{
    struct engine *engine = &upcall->server->fs.engine;
    const bool due = engine_now_ns(engine) >= upcall->signal.check_ns;
    if (due)
        upcall->signal.check_ns = engine_now_ns(engine) + SIGNAL_CHECK_NS;
    (void)wait_until(upcall_waits(upcall), upcall->signal.check_ns);
    return due;
}

/* The kernel tells only of a request's first signal, so later ones have to be looked for. */
bool interrupt_is_fatal(struct upcall *upcall)
{
    if (upcall->signal.signalled && !upcall->signal.killed && is_time_to_check(upcall))
        upcall->signal.killed = caller_has_fatal_signal(upcall->request.who.pid);
    return upcall->signal.killed;
}

bool interrupt_is_caller_dying(struct retry_state *retry)
{
    struct upcall *upcall = CONTAINER_OF(retry, struct upcall, request.retry);
    upcall->signal.killed =
        upcall->signal.killed || caller_has_fatal_signal(upcall->request.who.pid);
    return upcall->signal.killed;
}

bool interrupt_is_due(struct upcall *upcall)
{
    if (!upcall->signal.is_interruptible)
        return !upcall->type->undoes_itself && interrupt_is_fatal(upcall);
    return upcall->signal.signalled || (upcall->type->in_background && is_time_to_check(upcall) &&
                                        caller_has_signal(upcall->request.who.pid));
}

static void on_interrupt(fuse_req_t req, void *context)
{
    (void)req;
    struct upcall *upcall = context;
    upcall->signal.signalled = true;
    request_wake(&upcall->request);
}

void interrupt_allow(struct upcall *upcall)
{
    const bool was_signalled = upcall->signal.signalled;
    const bool was_interruptible = upcall->signal.is_interruptible;
    if (!upcall->signal.listens)
        fuse_req_interrupt_func(upcall->req, on_interrupt, upcall);
    upcall->signal.listens = true;
    upcall->signal.is_interruptible |= upcall->request.retry.lock_deadline_ns != 0;
    if (upcall->signal.signalled != was_signalled ||
        (upcall->signal.is_interruptible != was_interruptible &&
         (upcall->signal.signalled || upcall->type->in_background)))
        (void)wait_yield(upcall_waits(upcall)); /* to start the checks */
    else if (upcall->signal.signalled && !upcall->signal.killed)
        (void)wait_until(upcall_waits(upcall),
                         engine_now_ns(&upcall->server->fs.engine) + SIGNAL_CHECK_NS);
}
