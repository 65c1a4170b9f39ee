/* lapsefs scrub: checking and repairing a mounted store's device. */
#include "base/progress.h"
#include "base/units.h"
#include "cli/command.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

static int run_pass(struct lapsefs *store, struct lapsefs_ioc_scrub *scrub)
{
    struct progress progress;
    progress_start(&progress, "Scrubbing");
    *scrub = (struct lapsefs_ioc_scrub){.flags = LAPSEFS_SCRUB_BEGIN};
    int result;
    while ((result = lapsefs_scrub(store, scrub)) == 0 && !(scrub->flags & LAPSEFS_SCRUB_DONE))
        progress_update(&progress, scrub->checked_bytes, scrub->total_bytes);
    progress_clear(&progress);
    return result;
}

static int scrub(const char *dir, struct error *error)
{
    struct lapsefs *store;
    int result = command_open_store(dir, &store, error);
    if (result < 0)
        return result;
    struct lapsefs_ioc_scrub outcome;
    result = run_pass(store, &outcome);
    lapsefs_close(store);
    if (result < 0)
        return command_admin_error(error, result, "scrub", dir);
    char size[UNITS_TEXT_MAX];
    (void)printf("%s: checked %s; %" PRIu64 " repaired, %" PRIu64 " lost\n", dir,
                 units_format_bytes(outcome.checked_bytes, size), outcome.repaired, outcome.lost);
    if (outcome.lost == 0)
        return 0;
    return error_set(error, -EIO,
                     "%s has damage that cannot be repaired; unmount it, and 'fsck.lapsefs -n -f' "
                     "names the files",
                     dir);
}

static int scrub_main(const struct command *command, int argc, char **argv)
{
    command_no_options(command, argc, argv);
    struct error error;
    return command_finish(scrub(command_operands(command, argc, argv, 0, 1), &error), &error);
}

const struct command command_scrub = {
    .name = "scrub",
    .synopsis = "[DIR]",
    .summary = "Check and repair a mounted store's device",
    .details = "Reads every block in use while programs go on, and rewrites a bad one from its\n"
               "parity, from memory or from another member. Exits with 1 if anything is lost.\n"
               "It can be interrupted at any time.\n\n",
    .main = scrub_main,
};
