#include "base/usage.h"

#include "base/version.h"

#include <err.h>
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

static _Noreturn void exit_after_output(void)
{
    if (fflush(stdout) != 0 || ferror(stdout))
        err(EXIT_FAILURE, "cannot write to standard output");
    exit(EXIT_SUCCESS);
}

void usage_exit_help(const char *text)
{
    (void)fputs(text, stdout);
    exit_after_output();
}

void usage_exit_version(const char *program)
{
    (void)printf("%s %s\n", program, LAPSEFS_VERSION);
    exit_after_output();
}

void usage_exit_hint(void)
{
    (void)fprintf(stderr, "Try '%s --help'.\n", program_invocation_short_name);
    exit(EXIT_FAILURE);
}

void usage_exit_mistake(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vwarnx(format, arguments);
    va_end(arguments);
    usage_exit_hint();
}
