#include "mount/process/arguments.h"

#include "base/usage.h"
#include "mount/process/helper.h"

#include <errno.h>
#include <fuse_opt.h>
#include <getopt.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static const char HELP[] =
    "Usage: mount.lapsefs DEVICE DIR [-sfnvrw] [-o OPTION[,OPTION]...]\n"
    "Serve the lapsefs store on DEVICE at DIR, and return once it is in service.\n"
    "\n"
    "  -o, --options LIST   see below\n"
    "  -r, --read-only      the same as -o ro; -w, --rw: the same as -o rw\n"
    "  -s, --sloppy         skip unknown options\n"
    "  -f, --fake           check the command line and mount nothing\n"
    "  -n, --no-mtab        leave no note for umount(8), which then does not wait\n"
    "  -v, --verbose        say what was mounted\n"
    "  -t, --types TYPE     lapsefs or fuse.lapsefs, as mount(8) passes it\n"
    "  -h, --help           print this help\n"
    "  -V, --version        print the version\n"
    "\n"
    "Options, beside the usual ones of mount(8) and fstab:\n"
    "  foreground           stay attached, and log to standard error instead of syslog\n"
    "  ro                   write nothing to DEVICE\n"
    "  remount              change ro, suid, dev or exec of the store that is on DIR\n"
    "  allow_other          let other users in (root's default; noallow_other undoes it)\n"
    "  inotify              have commits raise inotify events, which slows them\n"
    "  relatime             keep access times, as strictatime does too (default: noatime)\n"
    "  memory=SIZE          evict beyond this (default: half of the RAM or the cgroup's limit)\n"
    "  commit=MS            a plain call is durable within this time (default: 50)\n"
    "  recovery=MODE        background (the default), lazy or eager\n"
    "  lock_timeout=MS      the longest wait for a lock (default: 10000)\n"
    "  max_transactions=N   open transactions for each user (default: 256)\n";

static const struct option LONG_OPTIONS[] = {
    {"options", required_argument, NULL, 'o'},
    {"read-only", no_argument, NULL, 'r'},
    {"rw", no_argument, NULL, 'w'},
    {"sloppy", no_argument, NULL, 's'},
    {"fake", no_argument, NULL, 'f'},
    {"no-mtab", no_argument, NULL, 'n'},
    {"verbose", no_argument, NULL, 'v'},
    {"types", required_argument, NULL, 't'},
    {"help", no_argument, NULL, 'h'},
    {"version", no_argument, NULL, 'V'},
    {0},
};

static void append(char **list, const char *options)
{
    if (fuse_opt_add_opt(list, options) < 0)
        exit(HELPER_EXIT_SYSTEM);
}

/* Gathers the options in `list`, to be read once it is known whether -s is among the flags. */
static void parse_flags(int argc, char **argv, struct arguments *arguments, char **list)
{
    argv[0] = program_invocation_short_name;
    for (int flag; (flag = getopt_long(argc, argv, "o:rwsfnvt:hV", LONG_OPTIONS, NULL)) != -1;) {
        switch (flag) {
        case 'o':
            append(list, optarg);
            break;
        case 'r':
        case 'w':
            append(list, flag == 'r' ? "ro" : "rw");
            break;
        case 's':
            arguments->sloppy = true;
            break;
        case 'f':
            arguments->fake = true;
            break;
        case 'n':
            arguments->no_mtab = true;
            break;
        case 'v':
            arguments->verbose = true;
            break;
        case 't':
            if (strcmp(optarg, HELPER_SUBTYPE) != 0 && strcmp(optarg, HELPER_MOUNT_TYPE) != 0)
                usage_exit_mistake("cannot mount type '%s', only " HELPER_SUBTYPE, optarg);
            break;
        case 'h':
            usage_exit_help(HELP);
        case 'V':
            usage_exit_version("mount.lapsefs");
        default:
            usage_exit_hint();
        }
    }
}

void arguments_parse(int argc, char **argv, struct arguments *arguments)
{
    *arguments = (struct arguments){0};
    char *list = NULL;
    /* mount(8) puts the flags last, and this variable would make getopt_long stop before them. */
    (void)unsetenv("POSIXLY_CORRECT");
    parse_flags(argc, argv, arguments, &list);

    struct error error;
    options_init(&arguments->options, geteuid() == 0);
    if (list)
        append(&arguments->list, list);
    arguments->remount = options_include(list, "remount");
    const int result = arguments->remount
                           ? 0
                           : options_parse(&arguments->options, list, arguments->sloppy, &error);
    free(list);
    if (result < 0)
        usage_exit_mistake("%s", error.text);
    if (argc - optind < 2)
        usage_exit_mistake("both a DEVICE and a DIR are needed");
    if (argc - optind > 2)
        usage_exit_mistake("unexpected argument '%s'; options go after -o", argv[optind + 2]);
    arguments->device = argv[optind];
    arguments->dir = argv[optind + 1];
}

void arguments_free(struct arguments *arguments)
{
    options_free(&arguments->options);
    free(arguments->list);
}
