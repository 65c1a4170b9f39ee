/* Reporting the findings that are about a file. Its path is known only once every name has been
 * seen. */
#ifndef FSCK_PATHS_H
#define FSCK_PATHS_H

#include "fsck/check.h"

void paths_report_deferred(struct check *check);

#endif
