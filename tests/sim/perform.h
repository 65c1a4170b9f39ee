/* Running a request on the real engine, as the daemon would. */
#ifndef TESTS_SIM_PERFORM_H
#define TESTS_SIM_PERFORM_H

#include "fs/call.h"
#include "tests/sim/op.h"

/* One try, as one step of the transaction. `trail` may be NULL. */
struct outcome perform_request(struct txn *txn, struct trail *trail, struct stamps *stamps,
                               struct retry_state *retry, const struct script *script);

#endif
