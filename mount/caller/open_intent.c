#include "mount/caller/open_intent.h"

#include <fcntl.h>
#include <sys/syscall.h>
#include <unistd.h>

struct open_intent open_intent_of_flags(uint64_t flags)
{
    if (flags & O_PATH)
        return (struct open_intent){.opens = false};
    const bool writes = (flags & O_ACCMODE) != O_RDONLY;
    const bool truncates = flags & O_TRUNC;
    return (struct open_intent){.opens = true,
                                .writes = writes || truncates,
                                .rewrites = truncates || (writes && !(flags & O_APPEND))};
}

static struct open_intent of_test(int dir_fd, const uint64_t path_and_mode[2], uint64_t flags)
{
    return (struct open_intent){.writes = path_and_mode[1] & W_OK,
                                .path_at = path_and_mode[0],
                                .dir_fd = dir_fd,
                                .follows_link = !(flags & AT_SYMLINK_NOFOLLOW)};
}

struct open_intent open_intent_of(const struct system_call *call)
{
    switch (call->number) {
#ifdef SYS_open
    case SYS_open:
        return open_intent_of_flags(call->arguments[1]);
    case SYS_creat:
        return open_intent_of_flags(O_WRONLY | O_TRUNC);
    case SYS_access:
        return of_test(AT_FDCWD, call->arguments, 0);
#endif
    case SYS_openat:
        return open_intent_of_flags(call->arguments[2]);
    case SYS_openat2:
        return (struct open_intent){.opens = true, .flags_at = call->arguments[2]};
    case SYS_faccessat:
        return of_test((int)call->arguments[0], call->arguments + 1, 0);
    case SYS_faccessat2:
        return of_test((int)call->arguments[0], call->arguments + 1, call->arguments[3]);
    default:
        return (struct open_intent){.opens = false};
    }
}
