/* Giving each run of a command the same input.
 *
 * 1. An inherited file is rewound.
 * 2. An inherited pipe or socket reaches the command through a relay, which replays what earlier
 *    runs read and then goes on with the stream.
 * 3. A relay takes from its stream only what the command has read. The rest is left for the next
 *    reader, such as the shell loop that started us.
 */
#ifndef CLI_RUN_PROCESS_INPUT_H
#define CLI_RUN_PROCESS_INPUT_H

#include "base/error.h"

#include <poll.h>
#include <stddef.h>

struct input;

/* All zeros: the command simply inherits its descriptors. */
struct inputs {
    struct input *items;
    size_t count;
};

/* Takes charge of the inherited descriptors that a command could consume. */
int inputs_capture(struct inputs *inputs, struct error *error);
void inputs_free(struct inputs *inputs);

/* Before each run. Fails if the run could not be given all that the last one read. */
int inputs_start(struct inputs *inputs, struct error *error);

/* In the forked child: puts the relays in place of the streams. */
int inputs_install(const struct inputs *inputs, struct error *error);

/* While the command runs: fills `count` entries for poll(2), then acts on its answer. */
void inputs_watch(const struct inputs *inputs, struct pollfd *events);
void inputs_relay(struct inputs *inputs, const struct pollfd *events);

/* After each run. Fails if the command was shown an end of input that was not one. */
int inputs_stop(struct inputs *inputs, struct error *error);

#endif
