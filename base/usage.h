/* The ways in which reading a helper's command line can end the program. */
#ifndef BASE_USAGE_H
#define BASE_USAGE_H

/* Print to standard output and exit with 0, or with 1 if that fails. */
_Noreturn void usage_exit_help(const char *text);
_Noreturn void usage_exit_version(const char *program);

/* Name the mistake, point to --help, and exit with 1. The first is for a getopt_long that has
 * already done the naming. */
_Noreturn void usage_exit_hint(void);
_Noreturn void usage_exit_mistake(const char *format, ...) __attribute__((format(printf, 1, 2)));

#endif
