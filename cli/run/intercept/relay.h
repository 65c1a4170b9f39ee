/* Handing a nested run the calls of its own command.
 *
 * The kernel allows a process's filters one listener among them, and the outermost run has it. So:
 *
 * 1. A nested run's keeper asks for a relay, by a call that only that listener knows. It gets a
 *    socket, which holds a copy of the listener to answer through.
 * 2. Each run sends down a relay the calls of that keeper's descendants, and handles the rest.
 *    Those include the nested run's own, which is how its locks reach the real files.
 * 3. The listener can answer any call of the run, so only a process with all of our rights gets it.
 *    That must also be in the same pid namespace, since calls name their threads.
 */
#ifndef CLI_RUN_INTERCEPT_RELAY_H
#define CLI_RUN_INTERCEPT_RELAY_H

#include "base/buffer.h"

#include <linux/seccomp.h>
#include <stdbool.h>

enum {
    RELAY_COMMAND = 0x6c617073 /* of fcntl(2), which the kernel refuses */
};

/* Zeroed memory has none. */
struct relays {
    struct buffer list;
};

/* In a keeper. Returns the socket, or -1. */
int relay_ask(void);
/* Answers that call. */
void relays_add(struct relays *relays, int listener, const struct seccomp_notif *call);
/* Returns whether the call was a nested run's, and so has been seen to. */
bool relays_forward(struct relays *relays, int listener, const struct seccomp_notif *call);
void relays_close(struct relays *relays);

#endif
