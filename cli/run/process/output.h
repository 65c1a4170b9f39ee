/* Finding the files of the store that a run's own output goes to: by a redirection of its standard
 * output or error, or through the rest of its pipeline, as in `| tee log`. The daemon keeps the
 * writes to those from conflicting with the run: see mount/view/runs.h. */
#ifndef CLI_RUN_PROCESS_OUTPUT_H
#define CLI_RUN_PROCESS_OUTPUT_H

#include "fs/private_ioctl.h"

#include <sys/types.h>

/* A file that is missed, as when there are too many, conflicts as any other does. */
void outputs_find(dev_t store, struct private_ioc_follow *found);

/* Whether `path`, relative to `dir`, names one of them. */
bool outputs_include(const struct private_ioc_follow *found, const char *dir, const char *path);

#endif
