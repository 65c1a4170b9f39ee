/* One simulated program. It makes one call at a time, and is parked while that call waits.
 *
 * An interactive transaction is checked three times over: each step against the model of its
 * snapshot; all its steps again whenever that snapshot moves; and, if it changes anything, all its
 * steps again at its place in the commit order. They must give the same results every time.
 */
#ifndef TESTS_SIM_CLIENT_H
#define TESTS_SIM_CLIENT_H

#include "fs/request.h"
#include "tests/sim/world.h"

enum {
    CLIENT_STEPS_MAX = 6
};

struct client_step {
    struct script script;
    struct outcome outcome;
};

struct client {
    struct request request; /* its present call */
    struct requests *requests;
    struct world *world;
    struct workload *workload;
    uint32_t number;
    uint64_t ready_ns; /* it thinks until then */
    struct handle handle;

    int (*attempt)(struct client *client); /* the call that is parked, or NULL */
    struct script script;
    uint64_t goal; /* the commit, checkpoint or size that it waits for */

    bool in_txn;
    struct txn *txn;
    struct stamps stamps;
    struct trail trail;
    struct model *view; /* the snapshot, with the steps applied */
    uint64_t view_seq;
    uint32_t step_count;
    struct client_step steps[CLIENT_STEPS_MAX];
};

/* Starts its next call. With `finishing`, that is the end of its transaction. */
void client_act(struct client *client, bool finishing);
/* Gives up its call and its transaction, as when it is killed. */
void client_interrupt(struct client *client);
void client_close(struct client *client);

#endif
