#include "mkfs/arguments.h"

#include "base/units.h"
#include "base/usage.h"
#include "dev/super.h"

#include <errno.h>
#include <getopt.h>
#include <stddef.h>

static const char HELP[] =
    "Usage: mkfs.lapsefs [OPTION]... DEVICE\n"
    "Make an empty lapsefs store on a block device or in an image file.\n"
    "\n"
    "  -s, --size SIZE      create or resize the image; on a block device, use only SIZE\n"
    "  -L, --label LABEL    a name of up to 63 bytes\n"
    "  -U, --uuid UUID      the store's identity (default: random)\n"
    "  -l, --log-size SIZE  the redo log (default: a sixteenth of the store, 1M to 256M)\n"
    "      --format NUMBER  1 makes a store that release 1.0 can open (default: 2, the newest)\n"
    "  -f, --force          overwrite what DEVICE holds; a device in use is still refused\n"
    "  -q, --quiet          print only warnings and errors\n"
    "  -h, --help           print this help\n"
    "  -V, --version        print the version\n"
    "\n"
    "SIZE is like 512M, 2g or 1.5GiB, in powers of 1024. The smallest store is 8M.\n"
    "\n"
    "Example: mkfs.lapsefs -s 1G store.img\n";

static const struct option LONG_OPTIONS[] = {
    {"size", required_argument, NULL, 's'},   {"label", required_argument, NULL, 'L'},
    {"uuid", required_argument, NULL, 'U'},   {"log-size", required_argument, NULL, 'l'},
    {"format", required_argument, NULL, 'F'}, {"force", no_argument, NULL, 'f'},
    {"quiet", no_argument, NULL, 'q'},        {"help", no_argument, NULL, 'h'},
    {"version", no_argument, NULL, 'V'},      {0},
};

static uint64_t parse_size(int option, const char *text)
{
    uint64_t bytes = 0;
    const int result = units_parse_bytes(text, &bytes);
    if (result == -ERANGE || bytes > INT64_MAX)
        usage_exit_mistake("-%c %s is too large", option, text);
    if (result < 0 || bytes == 0)
        usage_exit_mistake("-%c '%s' is not a size; write it like 512M, 2g or 1.5GiB", option,
                           text);
    return bytes;
}

static uint32_t parse_format(const char *text)
{
    if (text[0] < '1' || text[0] > '0' + SUPER_FORMAT_NEWEST || text[1] != '\0')
        usage_exit_mistake("--format '%s' is unknown; this release makes 1 to %d", text,
                           SUPER_FORMAT_NEWEST);
    return (uint32_t)(text[0] - '0');
}

void arguments_parse(int argc, char **argv, struct arguments *arguments)
{
    *arguments = (struct arguments){.label = ""};
    uuid_generate_random(arguments->uuid);
    argv[0] = program_invocation_short_name;
    for (int option;
         (option = getopt_long(argc, argv, "s:L:U:l:fqhV", LONG_OPTIONS, NULL)) != -1;) {
        switch (option) {
        case 's':
            arguments->bytes = parse_size(option, optarg);
            break;
        case 'l':
            arguments->log_bytes = parse_size(option, optarg);
            break;
        case 'L':
            arguments->label = optarg;
            break;
        case 'U':
            if (uuid_parse(optarg, arguments->uuid) != 0)
                usage_exit_mistake("-U '%s' is not a UUID; uuidgen(1) makes one", optarg);
            break;
        case 'F':
            arguments->format = parse_format(optarg);
            break;
        case 'f':
            arguments->force = true;
            break;
        case 'q':
            arguments->quiet = true;
            break;
        case 'h':
            usage_exit_help(HELP);
        case 'V':
            usage_exit_version("mkfs.lapsefs");
        default:
            usage_exit_hint();
        }
    }
    if (optind == argc)
        usage_exit_mistake("no DEVICE was given");
    if (optind + 1 < argc)
        usage_exit_mistake("unexpected argument '%s'; a size goes after -s", argv[optind + 1]);
    arguments->device = argv[optind];
}
