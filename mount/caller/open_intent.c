#include "mount/caller/open_intent.h"

#include <fcntl.h>
#include <sys/syscall.h>
#include <unistd.h>

static struct open_intent of_flags(uint64_t flags)
{
    if (flags & O_PATH)
        return (struct open_intent){.opens = false};
    const bool writes = (flags & O_ACCMODE) != O_RDONLY;
    const bool truncates = flags & O_TRUNC;
    return (struct open_intent){true, writes || truncates,
                                truncates || (writes && !(flags & O_APPEND))};
}

struct open_intent open_intent_of(const struct system_call *call)
{
    switch (call->number) {
#ifdef SYS_open
    case SYS_open:
        return of_flags(call->arguments[1]);
    case SYS_creat:
        return of_flags(O_WRONLY | O_TRUNC);
    case SYS_access:
        return (struct open_intent){.writes = call->arguments[1] & W_OK};
#endif
    case SYS_openat:
        return of_flags(call->arguments[2]);
    case SYS_openat2:
        return of_flags(O_RDONLY);
    case SYS_faccessat:
    case SYS_faccessat2:
        return (struct open_intent){.writes = call->arguments[2] & W_OK};
    default:
        return (struct open_intent){.opens = false};
    }
}
