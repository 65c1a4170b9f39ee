/* lapsefs upgrade: turning on the newest format's features. */
#include "cli/command.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

static int explain(struct error *error, int code, const char *dir, const char *member)
{
    if (code == -ETIMEDOUT)
        return error_set(error, code,
                         "%s is unchanged: member %s is down or runs an older lapsefs; start it "
                         "with this release, or remove it",
                         dir, member);
    return command_admin_error(error, code, "upgrade", dir);
}

static int upgrade(const char *dir, struct error *error)
{
    struct lapsefs *store;
    int result = command_open_store(dir, &store, error);
    if (result < 0)
        return result;
    struct lapsefs_ioc_upgrade outcome;
    result = lapsefs_upgrade(store, &outcome);
    lapsefs_close(store);
    if (result < 0)
        return explain(error, result, dir, outcome.member);
    if (outcome.old_format == outcome.format)
        (void)printf("%s: already has format %" PRIu32 "\n", dir, outcome.format);
    else
        (void)printf("%s: upgraded from format %" PRIu32 " to format %" PRIu32 "\n", dir,
                     outcome.old_format, outcome.format);
    return 0;
}

static int upgrade_main(const struct command *command, int argc, char **argv)
{
    command_no_options(command, argc, argv);
    const char *dir = command_operands(command, argc, argv, 1, 1);
    struct error error;
    return command_finish(upgrade(dir, &error), &error);
}

const struct command command_upgrade = {
    .name = "upgrade",
    .synopsis = "DIR",
    .summary = "Turn on the newest format's features",
    .details = "Format 2 adds access control lists, chattr flags and birth times. Release 1.0\n"
               "cannot open the store afterwards, and there is no way back. In a cluster, run it\n"
               "on any member once all of them are up and run this release.\n\n",
    .main = upgrade_main,
};
