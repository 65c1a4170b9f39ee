#include "mount/ioctl/shutdown.h"

#include <errno.h>

enum {
    SHUTDOWN_FLUSH_LOG = 1, /* as 0, which asks for everything */
    SHUTDOWN_FLUSH_NOTHING = 2,
};

/* The ioctl's number calls its argument an output, so FUSE does not send it. */
int shutdown_ioctl(struct upcall *upcall)
{
    struct engine *engine = &upcall->server->fs.engine;
    if (!upcall_rules_mount(upcall))
        return -EPERM;
    const struct probe_question question = {PROBE_WORD, .address = upcall->request.op.offset,
                                            .size = sizeof(uint32_t)};
    uint64_t how = SHUTDOWN_FLUSH_LOG;
    if (upcall_probe(upcall, question, &how) == -E_WAIT)
        return -E_WAIT;
    if (how > SHUTDOWN_FLUSH_NOTHING)
        return -EINVAL;
    if (upcall->phase++ == 0)
        upcall->cursor = how == SHUTDOWN_FLUSH_NOTHING ? 0 : engine->own_seq;
    const int rc = engine_await(engine, upcall->cursor);
    if (rc != -E_WAIT)
        volume_shut_down(&engine->volume);
    return rc;
}
