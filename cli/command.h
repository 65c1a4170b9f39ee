/* What every command of the lapsefs program shares. A new one is a file and a row in main.c. */
#ifndef CLI_COMMAND_H
#define CLI_COMMAND_H

#include "base/error.h"
#include "include/lapsefs.h"

#include <getopt.h>
#include <stdbool.h>
#include <stdint.h>

enum {
    COMMAND_EXIT_USAGE = 2
};

struct command {
    const char *name;
    const char *synopsis;
    const char *summary;
    const char *details; /* the rest of --help */
    int usage_status;    /* the exit status for bad usage; 0: COMMAND_EXIT_USAGE */
    int (*main)(const struct command *command, int argc, char **argv);
};

extern const struct command command_abort;
extern const struct command command_checkpoint;
extern const struct command command_cluster_init;
extern const struct command command_cluster_join;
extern const struct command command_cluster_keygen;
extern const struct command command_cluster_members;
extern const struct command command_cluster_promote;
extern const struct command command_cluster_remove;
extern const struct command command_dump;
extern const struct command command_grow;
extern const struct command command_identify;
extern const struct command command_run;
extern const struct command command_scrub;
extern const struct command command_status;
extern const struct command command_sync;
extern const struct command command_upgrade;
extern const struct command command_wait;

/* Ends every table of options. */
/* clang-format off */
#define COMMAND_OPTIONS_END \
    {"help", no_argument, NULL, 'h'}, {"version", no_argument, NULL, 'V'}, {0}
/* clang-format on */

/* The next option, or -1. Exits after --help, --version or a mistake. `letters` is getopt's, and
 * has ":hV" first, after any '+'. */
int command_option(const struct command *command, int argc, char **argv, const char *letters,
                   const struct option *options);

/* Reads the arguments of a command that has no options of its own, or exits. */
void command_no_options(const struct command *command, int argc, char **argv);

/* Exits unless `least` to `most` operands follow the options. Returns the first, or "." if none. */
const char *command_operands(const struct command *command, int argc, char **argv, int least,
                             int most);

/* Reads a decimal number up to `max`, or exits naming it as `what`. */
uint64_t command_number(const struct command *command, const char *what, const char *text,
                        uint64_t max);

/* The same for the milliseconds of a timeout, which are at least 1. */
uint32_t command_timeout_ms(const struct command *command, const char *what, const char *text);

_Noreturn void command_usage_error(const struct command *command, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* One line on stderr, after the program's name. */
void command_say(const char *format, ...) __attribute__((format(printf, 1, 2)));

void command_print_version(void);

/* The exit status for `result`, having printed the error and flushed stdout. */
int command_finish(int result, struct error *error);

int command_open_store(const char *dir, struct lapsefs **out, struct error *error);

/* Explains why `action` on the store at `dir` failed, for the errors that any request can get. */
int command_store_error(struct error *error, int code, const char *action, const char *dir);

/* The same for a request that only the store's administrator may make. */
int command_admin_error(struct error *error, int code, const char *action, const char *dir);

/* The whole of a command that takes [DIR] and makes one request. */
int command_simple(const struct command *command, int argc, char **argv,
                   int (*request)(struct lapsefs *store));

#endif
