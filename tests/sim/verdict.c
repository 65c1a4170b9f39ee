#include "tests/sim/verdict.h"

#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

bool verdict_tracing;

static char context[256];

static void on_abort(int number)
{
    (void)number;
    (void)!write(STDERR_FILENO, context, strlen(context));
    (void)!write(STDERR_FILENO, "\n", 1);
}

void verdict_context(const char *format, ...)
{
    if (context[0] == '\0')
        (void)signal(SIGABRT, on_abort);
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(context, sizeof(context), format, arguments);
    va_end(arguments);
}

void verdict_fail(const char *format, ...)
{
    char text[1024];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    (void)fflush(stdout);
    (void)fprintf(stderr, "FAULT: %s\n", text);
    abort();
}
