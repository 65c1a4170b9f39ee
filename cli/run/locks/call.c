#include "cli/run/locks/call.h"

#include "base/textfile.h"

#include <errno.h>
#include <linux/audit.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>

enum {
    FDINFO_BYTES = 64 /* its first two lines */
};

/* struct flock as the caller has it: two shorts, then l_start, l_len and l_pid. */
struct layout {
    size_t start_at;
    size_t offset_bytes;
};

enum {
    LAYOUT_BYTES_MAX = 28
};

static uint32_t command_of(const struct intercepted *call)
{
    return (uint32_t)call->arguments[1];
}

static struct layout layout_of(const struct intercepted *call)
{
    const uint32_t command = command_of(call);
    if (!(call->arch & __AUDIT_ARCH_64BIT) && command >= LOCK_CALL_GETLK &&
        command <= LOCK_CALL_SETLKW)
        return (struct layout){4, sizeof(int32_t)};
    return (struct layout){call->arch == AUDIT_ARCH_I386 ? 4 : 8, sizeof(int64_t)};
}

static size_t layout_bytes(struct layout layout)
{
    return layout.start_at + 2 * layout.offset_bytes + sizeof(pid_t);
}

static int64_t load_offset(const uint8_t *at, size_t bytes)
{
    int32_t narrow;
    int64_t wide;
    memcpy(bytes == sizeof(narrow) ? (void *)&narrow : (void *)&wide, at, bytes);
    return bytes == sizeof(narrow) ? narrow : wide;
}

static bool store_offset(uint8_t *at, size_t bytes, int64_t wide)
{
    const int32_t narrow = (int32_t)wide;
    memcpy(at, bytes == sizeof(narrow) ? (const void *)&narrow : (const void *)&wide, bytes);
    return bytes != sizeof(narrow) || narrow == wide;
}

static int read_structure(const struct intercepted *call, struct flock *out)
{
    const struct layout layout = layout_of(call);
    uint8_t bytes[LAYOUT_BYTES_MAX];
    const int rc = intercepted_read(call, call->arguments[2], bytes, layout_bytes(layout));
    if (rc < 0)
        return rc;
    memcpy(&out->l_type, bytes, sizeof(out->l_type));
    memcpy(&out->l_whence, bytes + sizeof(out->l_type), sizeof(out->l_whence));
    out->l_start = load_offset(bytes + layout.start_at, layout.offset_bytes);
    out->l_len = load_offset(bytes + layout.start_at + layout.offset_bytes, layout.offset_bytes);
    return 0;
}

int lock_call_report(const struct lock_call *call, const struct flock *found)
{
    const struct layout layout = layout_of(&call->call);
    uint8_t bytes[LAYOUT_BYTES_MAX] = {0};
    uint8_t *at = bytes + layout.start_at;
    memcpy(bytes, &found->l_type, sizeof(found->l_type));
    memcpy(at + 2 * layout.offset_bytes, &found->l_pid, sizeof(found->l_pid));
    if (!store_offset(at, layout.offset_bytes, found->l_start) ||
        !store_offset(at + layout.offset_bytes, layout.offset_bytes, found->l_len))
        return -EOVERFLOW;
    return intercepted_write(&call->call, call->call.arguments[2], bytes, layout_bytes(layout));
}

struct description {
    int64_t position;
    uint32_t flags;
};

static int describe(const struct intercepted *call, struct description *out)
{
    char text[FDINFO_BYTES];
    const int rc = textfile_read(text, sizeof(text), "/proc/%d/fdinfo/%d", call->thread,
                                 (int)call->arguments[0]);
    const char *flags = rc == 0 ? strstr(text, "flags:") : NULL;
    if (!flags)
        return rc < 0 ? rc : -EPROTO;
    out->position = strtoll(text + strlen("pos:"), NULL, 10);
    out->flags = (uint32_t)strtoul(flags + strlen("flags:"), NULL, 8);
    return 0;
}

int lock_call_decode_flock(const struct intercepted *call, uint64_t size, struct lock_call *out)
{
    (void)size;
    const uint32_t operation = command_of(call) & ~(uint32_t)LOCK_NB;
    *out = (struct lock_call){*call, command_of(call) & LOCK_NB ? LOCK_TRY : LOCK_WAIT,
                              .lock.range = FILELOCK_FLOCK};
    struct description description;
    const int rc = describe(call, &description);
    if (rc == 0 && !(description.flags & O_PATH) && (operation == LOCK_SH || operation == LOCK_EX))
        out->lock.mode = operation == LOCK_SH ? FILELOCK_SHARED : FILELOCK_EXCLUSIVE;
    return rc;
}

static enum lock_action action_of(uint32_t command)
{
    switch (command) {
    case LOCK_CALL_GETLK:
    case LOCK_CALL_GETLK64:
    case F_OFD_GETLK:
        return LOCK_TEST;
    case LOCK_CALL_SETLKW:
    case LOCK_CALL_SETLKW64:
    case F_OFD_SETLKW:
        return LOCK_WAIT;
    case F_SETLEASE:
        return LOCK_LEASE;
    default:
        return LOCK_TRY;
    }
}

/* False if the kernel will refuse the range. A negative length counts back from the start. */
static bool range_of(const struct flock *given, int64_t position, uint64_t size,
                     struct key_range *range)
{
    const int64_t bases[] = {[SEEK_SET] = 0, [SEEK_CUR] = position, [SEEK_END] = (int64_t)size};
    int64_t start;
    int64_t other_end = INT64_MAX;
    if (given->l_whence < SEEK_SET || given->l_whence > SEEK_END ||
        __builtin_add_overflow(bases[given->l_whence], given->l_start, &start) || start < 0)
        return false;
    if (given->l_len != 0 &&
        __builtin_add_overflow(start, given->l_len - (given->l_len > 0), &other_end))
        return false;
    *range = given->l_len < 0 ? filelock_bytes((uint64_t)other_end, (uint64_t)start - 1)
                              : filelock_bytes((uint64_t)start, (uint64_t)other_end);
    return other_end >= 0;
}

static enum filelock_mode mode_of(int64_t type)
{
    if (type == F_WRLCK)
        return FILELOCK_EXCLUSIVE;
    return type == F_RDLCK ? FILELOCK_SHARED : FILELOCK_NONE;
}

int lock_call_decode_fcntl(const struct intercepted *call, uint64_t size, struct lock_call *out)
{
    *out = (struct lock_call){*call, action_of(command_of(call)), .lock.range = FILELOCK_ALL_BYTES};
    if (out->action == LOCK_LEASE) {
        out->lock.mode = mode_of((int32_t)call->arguments[2]);
        return 0;
    }
    struct flock given;
    struct description description;
    int rc = read_structure(call, &given);
    if (rc < 0 || mode_of(given.l_type) == FILELOCK_NONE)
        return rc == -EFAULT ? 0 : rc;
    rc = describe(call, &description);
    if (rc < 0)
        return rc;
    const uint32_t unfit = given.l_type == F_WRLCK ? O_RDONLY : O_WRONLY;
    if (!(description.flags & O_PATH) &&
        (out->action == LOCK_TEST || (description.flags & O_ACCMODE) != unfit) &&
        range_of(&given, description.position, size, &out->lock.range))
        out->lock.mode = mode_of(given.l_type);
    return 0;
}
