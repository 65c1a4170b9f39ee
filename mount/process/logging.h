/* The daemon's messages, libfuse's included. They go to standard error, and in the background to
 * syslog as well, where standard error leads nowhere once the store is in service. */
#ifndef MOUNT_PROCESS_LOGGING_H
#define MOUNT_PROCESS_LOGGING_H

#include <stdbool.h>
#include <syslog.h>

/* Before any thread starts. */
void logging_start(bool background);

/* `priority` is one of syslog's. The line needs no newline. Any thread may call this. */
void logging_print(int priority, const char *format, ...) __attribute__((format(printf, 2, 3)));

#endif
