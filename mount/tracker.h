/* Observes a transaction's changes, and queues the notices that they call for. */
#ifndef MOUNT_TRACKER_H
#define MOUNT_TRACKER_H

#include "mount/coherence.h"

#endif
