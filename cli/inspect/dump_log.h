/* lapsefs dump: the log, a line for each group and, if asked, for each record. */
#ifndef CLI_INSPECT_DUMP_LOG_H
#define CLI_INSPECT_DUMP_LOG_H

#include "dev/super.h"

int dump_log(struct volume *volume, const struct super *super, bool records, struct error *error);

#endif
