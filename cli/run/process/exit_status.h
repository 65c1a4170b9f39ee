/* The exit statuses that `lapsefs run` adds to its command's. */
#ifndef CLI_RUN_PROCESS_EXIT_STATUS_H
#define CLI_RUN_PROCESS_EXIT_STATUS_H

enum {
    RUN_EXIT_DECLINED = 1,
    RUN_EXIT_CONFLICT = 75,
    RUN_EXIT_ERROR = 125,
    RUN_EXIT_CANNOT_EXECUTE = 126,
    RUN_EXIT_NOT_FOUND = 127,
};

#endif
