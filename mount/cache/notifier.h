/* Threads that tell the kernel to drop what it has cached.
 *
 * An invalidation waits for kernel locks that a caller may hold until the engine answers it, so the
 * engine's thread must never send one. It hands a job over and collects it when it is done.
 */
#ifndef MOUNT_CACHE_NOTIFIER_H
#define MOUNT_CACHE_NOTIFIER_H

#include "mount/cache/job.h"
#include "mount/cache/own_mount.h"
#include "mount/process/watchdog.h"

#include <fuse_lowlevel.h>

struct notifier;

int notifier_open(struct fuse_session *session, const struct watchdog *watchdog,
                  const struct own_mount *mount, struct notifier **out);
/* No job may be outstanding. */
void notifier_close(struct notifier *notifier);

void notifier_send(struct notifier *notifier, struct job *job);
/* A job that is done, or NULL. */
struct job *notifier_collect(struct notifier *notifier);
/* Readable when a job is done. The caller empties it. */
int notifier_event_fd(const struct notifier *notifier);

#endif
