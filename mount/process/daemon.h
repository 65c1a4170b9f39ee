/* Going into the background, while the command that the user ran waits for the outcome. */
#ifndef MOUNT_PROCESS_DAEMON_H
#define MOUNT_PROCESS_DAEMON_H

#include <stdbool.h>

/* Call this before opening anything. In the foreground it only tidies what was inherited.
 *
 * Otherwise it returns in a new process alone. The original relays that one's standard error, and
 * exits with 0 at daemon_ready or else with the daemon's status. Killing it stops the daemon. */
void daemon_start(bool foreground);

/* For a daemon in the background: lets the original process go. */
void daemon_ready(void);

#endif
