#include "mount/process/logging.h"

#include <assert.h>
#include <fuse_log.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#define PROGRAM "mount.lapsefs"

static bool to_syslog;

static __attribute__((format(printf, 2, 0))) void print(int priority, const char *format,
                                                        va_list arguments)
{
    char line[2048];
    (void)vsnprintf(line, sizeof(line), format, arguments);
    size_t length = strlen(line);
    if (length > 0 && line[length - 1] == '\n')
        line[--length] = '\0';
    /* Lines quote file names, which must not forge further lines or drive a terminal. */
    for (size_t i = 0; i < length; i++) {
        if ((unsigned char)line[i] < ' ' || line[i] == '\177')
            line[i] = '?';
    }
    (void)fprintf(stderr, PROGRAM ": %s\n", line);
    if (to_syslog)
        syslog(priority, "%s", line);
}

/* libfuse numbers its levels as syslog does. */
static __attribute__((format(printf, 2, 0))) void
print_for_fuse(enum fuse_log_level level, const char *format, va_list arguments)
{
    print((int)level, format, arguments);
}

void logging_start(bool background)
{
    to_syslog = background;
    if (background)
        openlog(PROGRAM, LOG_PID, LOG_DAEMON);
    fuse_set_log_func(print_for_fuse);
}

void logging_print(int priority, const char *format, ...)
{
    assert(priority >= LOG_EMERG && priority <= LOG_DEBUG);
    va_list arguments;
    va_start(arguments, format);
    print(priority, format, arguments);
    va_end(arguments);
}
