/* Keeping the kernel from skipping a rename.
 *
 * The kernel does nothing for a rename between two names of one node, though one of them may be
 * stale. So while an inode could have such a name, a rename's lookup gets a twin node for it.
 *
 * Nothing but a rename may use a twin, which has caches and file locks of its own. A caller that
 * may or may not be renaming gets one without attributes. A rename does not ask for them. Any other
 * call does, waits until the stale name is gone, and gets ESTALE, on which the kernel starts it
 * again.
 */
#ifndef MOUNT_TWIN_H
#define MOUNT_TWIN_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

struct request;

enum {
    TWIN_RESTARTS = 64
};

/* The calls that were last started again. The kernel does that only once, so their lookups must not
 * meet another twin, and need not: they look every name up anew. */
struct twin_restarts {
    struct twin_restart {
        pid_t pid;
        uint32_t uid;
        uint64_t until_ns;
    } calls[TWIN_RESTARTS];
    uint32_t next;
};

/* Answers a lookup that found request->inode with a twin, if it needs one. */
bool twin_reply(struct request *request);

/* The outcome of any request to a twin: -E_WAIT, and then -E_LOOK_UP_AGAIN. */
int twin_refuse(struct request *request);

#endif
