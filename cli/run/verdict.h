/* How an attempt of lapsefs run has ended. */
#ifndef CLI_RUN_VERDICT_H
#define CLI_RUN_VERDICT_H

#include <stdbool.h>
#include <stdint.h>

struct verdict {
    int wait_status;     /* how to end, as from wait(2) */
    bool worth_retrying; /* it lost to another change */
    bool was_overtaken;  /* before its command started, so another costs nothing */
    bool committed;
    bool in_doubt;   /* it is unknown whether it committed */
    uint64_t commit; /* its number, if it did */
    char *message;   /* to print and free, or NULL */
};

#endif
