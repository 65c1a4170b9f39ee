/* The default for memory=. */
#ifndef MOUNT_PROCESS_MEMORY_LIMIT_H
#define MOUNT_PROCESS_MEMORY_LIMIT_H

#include "base/util.h"

#include <stdint.h>

#define MEMORY_LIMIT_MIN (8 * MIB)

/* Half of the RAM, or of the tightest limit on this process's cgroups if that is less. */
uint64_t memory_limit_default(void);

#endif
