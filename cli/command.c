#include "cli/command.h"

#include "base/version.h"

#include <assert.h>
#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void command_say(const char *format, ...)
{
    char text[8192];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    (void)fprintf(stderr, "lapsefs: %s\n", text); /* one write, so that parallel runs do not mix */
}

void command_usage_error(const struct command *command, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    (void)fprintf(stderr, "lapsefs %s: ", command->name);
    (void)vfprintf(stderr, format, arguments);
    (void)fprintf(stderr, "; see 'lapsefs %s --help'\n", command->name);
    va_end(arguments);
    exit(command->usage_status ? command->usage_status : COMMAND_EXIT_USAGE);
}

void command_print_version(void)
{
    (void)puts("lapsefs " LAPSEFS_VERSION);
}

static void print_help(const struct command *command)
{
    (void)printf("Usage: lapsefs %s %s\n%s.\n\n%s"
                 "  -h, --help            print this help\n"
                 "  -V, --version         print the version\n",
                 command->name, command->synopsis, command->summary, command->details);
}

int command_option(const struct command *command, int argc, char **argv, const char *letters,
                   const struct option *options)
{
    assert(strstr(letters, ":hV") == letters + (letters[0] == '+'));
    int first = optind;
    int option = getopt_long(argc, argv, letters, options, NULL);
    if (option == ':')
        command_usage_error(command, "option '%s' needs a value", argv[optind - 1]);
    if (option == '?' && optind > first && strncmp(argv[optind - 1], "--", 2) == 0)
        command_usage_error(command, optopt ? "option '%s' takes no value" : "unknown option '%s'",
                            argv[optind - 1]);
    if (option == '?')
        command_usage_error(command, "unknown option '-%c'", optopt);
    if (option != 'h' && option != 'V')
        return option;

    if (option == 'h')
        print_help(command);
    else
        command_print_version();
    struct error error;
    exit(command_finish(0, &error));
}

void command_no_options(const struct command *command, int argc, char **argv)
{
    static const struct option options[] = {COMMAND_OPTIONS_END};
    (void)command_option(command, argc, argv, ":hV", options);
}

const char *command_operands(const struct command *command, int argc, char **argv, int least,
                             int most)
{
    assert(least >= 0 && least <= most);
    if (argc - optind < least)
        command_usage_error(command, "expected %s", command->synopsis);
    if (argc - optind > most)
        command_usage_error(command, "unexpected argument '%s'", argv[optind + most]);
    return optind < argc ? argv[optind] : ".";
}

uint64_t command_number(const struct command *command, const char *what, const char *text,
                        uint64_t max)
{
    char *end;
    errno = 0;
    uint64_t value = strtoull(text, &end, 10);
    if (!isdigit((unsigned char)text[0]) || *end != '\0')
        command_usage_error(command, "%s must be a whole number, not '%s'", what, text);
    if (errno == ERANGE || value > max)
        command_usage_error(command, "%s must be at most %" PRIu64 ", not '%s'", what, max, text);
    return value;
}

uint32_t command_timeout_ms(const struct command *command, const char *what, const char *text)
{
    const uint64_t ms = command_number(command, what, text, UINT32_MAX);
    if (ms == 0)
        command_usage_error(command, "%s must be at least 1 millisecond", what);
    return (uint32_t)ms;
}

/* Fails if anything written to stdout was lost. */
static int flush_output(struct error *error)
{
    if (fflush(stdout) == 0 && !ferror(stdout))
        return 0;
    return error_system(error, errno ? -errno : -EIO, "cannot write to standard output");
}

int command_finish(int result, struct error *error)
{
    if (result >= 0)
        result = flush_output(error);
    if (result >= 0)
        return EXIT_SUCCESS;
    command_say("%s", error->text);
    return EXIT_FAILURE;
}

int command_open_store(const char *dir, struct lapsefs **out, struct error *error)
{
    int result = lapsefs_open(dir, out);
    if (result == -ENOTTY)
        return error_set(error, result,
                         "%s is not in a lapsefs store; 'findmnt -t fuse.lapsefs' lists the "
                         "mounted ones",
                         dir);
    if (result == -ENOTDIR)
        return error_set(error, result, "%s is not a directory; name one in the mounted store",
                         dir);
    return result < 0 ? command_store_error(error, result, "open", dir) : 0;
}

int command_store_error(struct error *error, int code, const char *action, const char *dir)
{
    const char *advice = "";
    if (code == -ENOTCONN || code == -ECONNABORTED)
        advice = "; the store's daemon has died, so mount it again";
    else if (code == -EIO)
        advice = "; see 'lapsefs status' and the daemon's log";
    return error_set(error, code, "cannot %s %s: %s%s", action, dir, strerror(-code), advice);
}

int command_admin_error(struct error *error, int code, const char *action, const char *dir)
{
    if (code == -EPERM)
        return error_set(error, code, "only root and the user who mounted %s can %s it", dir,
                         action);
    if (code == -EBUSY)
        return error_set(error, code, "cannot %s %s: it is still fetching segments", action, dir);
    if (code == -ENOTTY)
        return error_set(
            error, code,
            "cannot %s %s: its daemon is an older lapsefs; unmount it and mount it again", action,
            dir);
    return command_store_error(error, code, action, dir);
}

int command_simple(const struct command *command, int argc, char **argv,
                   int (*request)(struct lapsefs *store))
{
    command_no_options(command, argc, argv);
    const char *dir = command_operands(command, argc, argv, 0, 1);

    struct error error;
    struct lapsefs *store;
    int result = command_open_store(dir, &store, &error);
    if (result < 0)
        return command_finish(result, &error);
    result = request(store);
    lapsefs_close(store);
    if (result < 0)
        (void)command_store_error(&error, result, command->name, dir);
    return command_finish(result, &error);
}
