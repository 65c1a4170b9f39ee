/* lapsefs grow: making a mounted store larger. */
#include "base/units.h"
#include "cli/command.h"
#include "cli/inspect/status.h"
#include "dev/real/host.h"

#include <err.h>
#include <errno.h>
#include <stdio.h>

static int explain(struct error *error, int code, const char *dir, uint64_t bytes)
{
    char size[UNITS_TEXT_MAX];
    (void)units_format_bytes(bytes, size);
    if (code == -EINVAL && bytes > 0)
        return error_set(error, code, "%s is already larger than %s, and a store cannot shrink",
                         dir, size);
    if (code == -ENOSPC && bytes > 0)
        return error_set(error, code, "the device of %s has no room for %s; enlarge it first", dir,
                         size);
    return command_admin_error(error, code, "grow", dir);
}

static void warn_if_unreserved(const char *dir)
{
    struct status status;
    struct error ignored;
    if (status_read(dir, &status, &ignored) == 0 && *status_text(&status, "unreserved"))
        warnx("warning: %s: " HOST_ROOM_WARNING, dir, status_text(&status, "unreserved"));
    status_free(&status);
}

static int grow(const char *dir, uint64_t wanted_bytes, struct error *error)
{
    struct lapsefs *store;
    int result = command_open_store(dir, &store, error);
    if (result < 0)
        return result;
    uint64_t bytes = wanted_bytes;
    result = lapsefs_grow(store, &bytes);
    lapsefs_close(store);
    if (result < 0)
        return explain(error, result, dir, wanted_bytes);
    char size[UNITS_TEXT_MAX];
    (void)printf("%s: the store's size is %s\n", dir, units_format_bytes(bytes, size));
    warn_if_unreserved(dir);
    return 0;
}

static int grow_main(const struct command *command, int argc, char **argv)
{
    command_no_options(command, argc, argv);
    const char *dir = command_operands(command, argc, argv, 1, 2);
    const char *size = argv[optind + 1];
    uint64_t bytes = 0;
    if (size && (units_parse_bytes(size, &bytes) < 0 || bytes == 0))
        command_usage_error(command, "'%s' is not a size such as 512M, 2g or 1.5GiB", size);
    struct error error;
    return command_finish(grow(dir, bytes, &error), &error);
}

const struct command command_grow = {
    .name = "grow",
    .synopsis = "DIR [SIZE]",
    .summary = "Make a mounted store larger",
    .details = "SIZE is the new total, such as 512M, 2g or 1.5GiB; an image file is extended to\n"
               "it. Without SIZE, the store takes up all of its device or image.\n\n",
    .main = grow_main,
};
