/* What a write's caller asked for. A request carries the descriptor's flags, but not the RWF_APPEND
 * or RWF_NOAPPEND of the call itself. Those are read from /proc, while the caller sleeps in it. */
#ifndef MOUNT_CALLER_WRITE_INTENT_H
#define MOUNT_CALLER_WRITE_INTENT_H

#include "mount/caller/caller.h"

enum write_intent {
    INTENT_NOT_YET, /* the caller has yet to go to sleep, so ask again */
    INTENT_AT_OFFSET,
    INTENT_AT_END,
    /* The flags are not among the call's arguments (aio, io_uring), or the daemon may not look
     * (Yama, another pid namespace). */
    INTENT_UNKNOWN,
};

enum write_intent write_intent_of(const struct system_call *call, bool descriptor_appends);

#endif
