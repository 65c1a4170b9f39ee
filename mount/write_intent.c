#include "mount/write_intent.h"

#include "base/textfile.h"
#include "base/util.h"

#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#ifndef RWF_NOAPPEND
#define RWF_NOAPPEND 0x20 /* Linux 6.9 */
#endif

/* The fields of /proc/PID/syscall: the call's number, six arguments, and two registers. */
enum {
    FIELD_NUMBER = 0,
    FIELD_PWRITEV2_FLAGS = 6,
    FIELD_STACK_POINTER = 7,
    FIELDS = 8,
    TEXT_BYTES = 256
};

/* Whether /proc numbers processes as the requests do. */
static bool proc_is_ours(void)
{
    char text[TEXT_BYTES];
    const ssize_t length = readlink("/proc/self", text, sizeof(text) - 1);
    text[length < 0 ? 0 : length] = '\0';
    return strtol(text, NULL, 10) == getpid();
}

static bool goes_by_descriptor(uint64_t number)
{
    static const uint64_t calls[] = {SYS_write,  SYS_writev,   SYS_pwrite64,       SYS_pwritev,
                                     SYS_splice, SYS_sendfile, SYS_copy_file_range};
    for (size_t i = 0; i < ARRAY_COUNT(calls); i++) {
        if (calls[i] == number)
            return true;
    }
    return false;
}

enum write_intent write_intent_of(pid_t pid, bool descriptor_appends)
{
    char text[TEXT_BYTES];
    if (pid <= 0 || textfile_read(text, sizeof(text), "/proc/%d/syscall", pid) < 0 ||
        !proc_is_ours())
        return INTENT_UNKNOWN;
    if (strcmp(text, "running") == 0)
        return INTENT_NOT_YET;
    uint64_t fields[FIELDS];
    char *at = text;
    for (size_t i = 0; i < FIELDS; i++)
        fields[i] = strtoull(at, &at, 0);

    /* A worker of io_uring has no stack of its own, and shows some earlier call of its creator. */
    const bool has_flags = fields[FIELD_NUMBER] == SYS_pwritev2;
    if (fields[FIELD_STACK_POINTER] == 0 ||
        !(has_flags || goes_by_descriptor(fields[FIELD_NUMBER])))
        return INTENT_UNKNOWN;
    const uint64_t flags = has_flags ? fields[FIELD_PWRITEV2_FLAGS] : 0;
    const bool appends = (flags & RWF_APPEND) || (descriptor_appends && !(flags & RWF_NOAPPEND));
    return appends ? INTENT_AT_END : INTENT_AT_OFFSET;
}
