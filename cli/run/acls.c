#include "cli/run/acls.h"

#include "base/util.h"
#include "cli/run/intercept/own_map.h"
#include "cli/run/intercept/remote_path.h"
#include "fs/acl.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>

/* The arguments of setxattr(2). */
enum {
    PATH_ARGUMENT,
    NAME_ARGUMENT,
    VALUE_ARGUMENT,
    SIZE_ARGUMENT,
    FLAGS_ARGUMENT
};

/* A list that names anyone has one of these bits in its size. cp -a sets a shorter one on every
 * file, and is not stopped for that. */
enum {
    FIRST_SIZE_BIT = 5,
    SIZE_BITS = 7
};

/* NULL unless the call is about a list. */
static const char *name_of_list(const struct intercepted *call)
{
    static const char *const names[] = {ACL_ACCESS_NAME, ACL_DEFAULT_NAME};
    for (size_t i = 0; i < ARRAY_COUNT(names); i++) {
        char name[sizeof(ACL_DEFAULT_NAME)];
        const size_t size = strlen(names[i]) + 1;
        if (intercepted_read(call, call->arguments[NAME_ARGUMENT], name, size) == 0 &&
            memcmp(name, names[i], size) == 0)
            return names[i];
    }
    return NULL;
}

static int set_list(struct acls *acls, const struct intercepted *call, struct remote_path path)
{
    uint8_t list[ACL_BYTES_MAX];
    const uint64_t size = call->arguments[SIZE_ARGUMENT];
    const char *name = size <= sizeof(list) ? name_of_list(call) : NULL;
    if (!name || intercepted_read(call, call->arguments[VALUE_ARGUMENT], list, (size_t)size) < 0)
        return INTERCEPT_PASS;
    if (acl_has_hidden_id(list, (size_t)size)) {
        if (!acls->denied)
            (void)process_read(call->thread, &acls->copier);
        acls->denied = true;
        return -EINVAL;
    }
    /* In a namespace of the command's own, the ids would mean something else. */
    const int fd = own_map_has_only_uid(call->thread) ? remote_path_open(call, path) : -ENOENT;
    if (fd < 0)
        return INTERCEPT_PASS;
    char link[32];
    (void)snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
    const int flags = (int)call->arguments[FLAGS_ARGUMENT];
    const int result = setxattr(link, name, list, (size_t)size, flags) < 0 ? -errno : 0;
    (void)close(fd);
    return result;
}

static int on_setxattr(void *acls, const struct intercepted *call)
{
    return set_list(acls, call, (struct remote_path){AT_FDCWD, call->arguments[PATH_ARGUMENT], 0});
}

static int on_lsetxattr(void *acls, const struct intercepted *call)
{
    const uint64_t address = call->arguments[PATH_ARGUMENT];
    return set_list(acls, call, (struct remote_path){AT_FDCWD, address, AT_SYMLINK_NOFOLLOW});
}

static int on_fsetxattr(void *acls, const struct intercepted *call)
{
    const int fd = (int)call->arguments[PATH_ARGUMENT];
    return fd < 0 ? INTERCEPT_PASS
                  : set_list(acls, call, (struct remote_path){fd, 0, AT_EMPTY_PATH});
}

struct intercept_table acls_table(struct acls *acls)
{
    static const struct intercept_rule calls[] = {{"setxattr", .handle = on_setxattr},
                                                  {"lsetxattr", .handle = on_lsetxattr},
                                                  {"fsetxattr", .handle = on_fsetxattr}};
    _Static_assert(ACLS_RULES == SIZE_BITS * ARRAY_COUNT(calls), "a rule for each call and bit");
    for (size_t i = 0; i < ACLS_RULES; i++) {
        const uint64_t bit = UINT64_C(1) << (FIRST_SIZE_BIT + i % SIZE_BITS);
        const struct intercept_rule *call = &calls[i / SIZE_BITS];
        acls->rules[i] =
            (struct intercept_rule){call->syscall, SIZE_ARGUMENT, bit, bit, call->handle};
    }
    return (struct intercept_table){acls->rules, geteuid() == 0 ? 0 : ACLS_RULES, .context = acls};
}

int acls_check(const struct acls *acls, struct error *error)
{
    if (!acls->denied)
        return 0;
    char who[PROCESS_TEXT_BYTES];
    process_describe(&acls->copier, who);
    return error_set(error, -EPERM,
                     "%s tried to copy an access control list, but this run's user namespace hides "
                     "whom it names; nothing was committed; see 'Ordinary users' in lapsefs(1)",
                     who);
}
