/* fsck.lapsefs: checks a store that is not mounted, and repairs it. */
#include "base/progress.h"
#include "base/quote.h"
#include "base/units.h"
#include "base/usage.h"
#include "dev/real/file.h"
#include "fsck/fsck.h"

#include <err.h>
#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

/* As fsck(8) has them; they add up. */
enum {
    EXIT_CORRECTED = 1,
    EXIT_UNCORRECTED = 4,
    EXIT_OPERATIONAL = 8,
    EXIT_USAGE = 16,
};

static const char HELP[] =
    "Usage: fsck.lapsefs [-n|-p|-a|-y] [OPTION]... DEVICE\n"
    "Check a lapsefs store that is not mounted, and repair it.\n"
    "\n"
    "  -n, --no         check and change nothing (the default)\n"
    "  -p, -a, --preen  make the repairs that lose nothing\n"
    "  -y, --yes        make every repair, giving up data that is lost\n"
    "  -f, --force      no effect: every run checks everything\n"
    "  -v, --verbose    also tell of what a crash has left, which is harmless\n"
    "  -h, --help       print this help\n"
    "  -V, --version    print the version\n"
    "\n"
    "A crash needs no check. A repair can be interrupted and run again.\n"
    "Exit status: 0 clean, 1 repaired, 4 problems are left, 8 cannot check, 16 bad usage.\n";

static const struct option LONG_OPTIONS[] = {
    {"no", no_argument, NULL, 'n'},      {"preen", no_argument, NULL, 'p'},
    {"yes", no_argument, NULL, 'y'},     {"force", no_argument, NULL, 'f'},
    {"verbose", no_argument, NULL, 'v'}, {"help", no_argument, NULL, 'h'},
    {"version", no_argument, NULL, 'V'}, {0},
};

struct session {
    const char *device;
    enum fsck_mode mode;
    bool verbose;
    struct progress progress;
};

static _Noreturn void exit_mistake(const char *mistake)
{
    if (mistake)
        warnx("%s", mistake);
    (void)fputs("Try 'fsck.lapsefs --help'.\n", stderr);
    exit(EXIT_USAGE);
}

static void parse_arguments(int argc, char **argv, struct session *session)
{
    uint32_t modes = 0;
    argv[0] = program_invocation_short_name;
    for (int option; (option = getopt_long(argc, argv, "npayfvhV", LONG_OPTIONS, NULL)) != -1;) {
        switch (option) {
        case 'n':
            modes |= 1U << FSCK_CHECK;
            break;
        case 'p':
        case 'a':
            modes |= 1U << FSCK_PREEN;
            break;
        case 'y':
            modes |= 1U << FSCK_SALVAGE;
            break;
        case 'f':
            break;
        case 'v':
            session->verbose = true;
            break;
        case 'h':
            usage_exit_help(HELP);
        case 'V':
            usage_exit_version("fsck.lapsefs");
        default:
            exit_mistake(NULL);
        }
    }
    if (__builtin_popcount(modes) > 1)
        exit_mistake("give only one of -n, -p and -y");
    if (optind + 1 != argc)
        exit_mistake(optind == argc ? "no DEVICE was given" : "give only one DEVICE");
    session->mode = modes ? (enum fsck_mode)__builtin_ctz(modes) : FSCK_CHECK;
    session->device = argv[optind];
}

static void on_finding(void *context, const struct fsck_finding *finding)
{
    struct session *session = context;
    if (finding->kind == FSCK_NOTE && !session->verbose)
        return;
    progress_clear(&session->progress);
    if (finding->path) {
        quote_for_people(stdout, finding->path);
        (void)fputs(": ", stdout);
    }
    (void)puts(finding->text);
}

static void on_progress(void *context, const char *stage, uint64_t done, uint64_t total)
{
    struct session *session = context;
    session->progress.label = stage;
    progress_update(&session->progress, done, total);
}

static const char *advice(const struct session *session, const struct fsck_result *result)
{
    if (result->member && (session->mode != FSCK_CHECK || result->left.lossy > 0))
        return "it belongs to a cluster, so its files are not changed here: mount it to have them "
               "repaired from a peer, or run mkfs.lapsefs and lapsefs cluster join again";
    if (session->mode == FSCK_SALVAGE)
        return "run it again; if more goes wrong each time, copy the store to a sound device first";
    if (result->left.lossy > 0)
        return "data is lost: fsck.lapsefs -y gives it up and mends the rest";
    return "fsck.lapsefs -p repairs this and loses nothing";
}

static int conclude(const struct session *session, const struct fsck_result *result)
{
    const uint64_t found = result->found.total;
    const uint64_t left = result->left.total;
    if (result->partial)
        (void)printf(
            "%s: still being copied from its cluster, so names and links are not checked\n",
            session->device);
    if (left > 0) {
        (void)printf("%s: %" PRIu64 " problem%s %s; %s\n", session->device, left,
                     left == 1 ? "" : "s", session->mode == FSCK_CHECK ? "found" : "left",
                     advice(session, result));
        return EXIT_UNCORRECTED;
    }
    if (found > 0)
        (void)printf("%s: %" PRIu64 " problem%s repaired%s\n", session->device, found,
                     found == 1 ? "" : "s", result->found.lossy > 0 ? ", with loss of data" : "");
    char used[UNITS_TEXT_MAX];
    char size[UNITS_TEXT_MAX];
    (void)printf("%s: clean, %" PRIu64 " file%s, %s of %s used, commit %" PRIu64 "\n",
                 session->device, result->objects, result->objects == 1 ? "" : "s",
                 units_format_bytes(result->blocks_used * BLOCK_BYTES, used),
                 units_format_bytes(result->blocks * BLOCK_BYTES, size), result->commit);
    return found > 0 ? EXIT_CORRECTED : EXIT_SUCCESS;
}

int main(int argc, char **argv)
{
    struct session session = {.verbose = false};
    parse_arguments(argc, argv, &session);
    /* What a repair gives up must have been said, even if the repair is then killed. */
    (void)setvbuf(stdout, NULL, _IOLBF, 0);

    struct dev *dev;
    struct error error;
    if (dev_file_open(session.device, session.mode == FSCK_CHECK ? DEV_FILE_READ_ONLY : 0, &dev,
                      &error) < 0)
        errx(EXIT_OPERATIONAL, "%s", error.text);

    struct fsck_options options = {
        .mode = session.mode, .report = on_finding, .progress = on_progress, .context = &session};
    (void)clock_gettime(CLOCK_REALTIME, &options.now);
    struct fsck_result result;
    progress_start(&session.progress, "Checking");
    const int rc = fsck_run(dev, &options, &result, &error);
    progress_clear(&session.progress);
    dev_close(dev);
    if (rc < 0)
        errx(EXIT_OPERATIONAL | (result.left.total > 0 ? EXIT_UNCORRECTED : 0), "%s: %s",
             session.device, error.text);

    const int status = conclude(&session, &result);
    if (fflush(stdout) != 0 || ferror(stdout))
        errx(status | EXIT_OPERATIONAL, "cannot write to standard output");
    return status;
}
