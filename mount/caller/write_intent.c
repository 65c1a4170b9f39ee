#include "mount/caller/write_intent.h"

#include "base/util.h"

#include <sys/syscall.h>
#include <sys/uio.h>

#ifndef RWF_NOAPPEND
#define RWF_NOAPPEND 0x20 /* Linux 6.9 */
#endif

enum {
    PWRITEV2_FLAGS = 5 /* the argument that has them */
};

static bool goes_by_descriptor(int64_t number)
{
    static const int64_t calls[] = {SYS_write,  SYS_writev,   SYS_pwrite64,       SYS_pwritev,
                                    SYS_splice, SYS_sendfile, SYS_copy_file_range};
    for (size_t i = 0; i < ARRAY_COUNT(calls); i++) {
        if (calls[i] == number)
            return true;
    }
    return false;
}

enum write_intent write_intent_of(const struct system_call *call, bool descriptor_appends)
{
    const bool has_flags = call->number == SYS_pwritev2;
    if (!has_flags && !goes_by_descriptor(call->number))
        return INTENT_UNKNOWN;
    const uint64_t flags = has_flags ? call->arguments[PWRITEV2_FLAGS] : 0;
    const bool appends = (flags & RWF_APPEND) || (descriptor_appends && !(flags & RWF_NOAPPEND));
    return appends ? INTENT_AT_END : INTENT_AT_OFFSET;
}
