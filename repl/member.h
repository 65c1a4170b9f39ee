/* A member's parts, and what they run on. Private to repl/.
 *
 * This structure holds no state. repl_open fills it in, and its fields are constant. All that
 * changes belongs to one part, in a structure that only the part's own source file can see, so
 * another part must use its header. Only the hard state and the log may be read by all.
 *
 * A part's _new returns NULL if memory ran out, and its _delete accepts NULL; one with no _delete
 * is given to free. */
#ifndef REPL_MEMBER_H
#define REPL_MEMBER_H

#include "base/settings.h"
#include "ckpt/ckpt.h"
#include "repl/consensus/hard_state.h"
#include "repl/host.h"
#include "repl/log/log.h"

struct repl {
    const struct settings *const settings;
    struct ckpt *const ckpt;
    struct volume *const volume;
    const struct repl_host host;

    const struct hard_state *const hard_state; /* the outbox's, which makes each change durable */
    struct raft_log *const log;                /* changed only by the functions of log/log.h */

    struct life *const life;
    /* consensus/ */
    struct raft_clock *const clock;
    struct role *const role;
    struct consensus *const consensus;
    struct wire *const wire;
    struct busy *const busy;
    /* log/ */
    struct applier *const applier;
    struct rollback *const rollback;
    struct lost_numbers *const lost_numbers;
    /* transport/ */
    struct inbox *const inbox;
    struct outbox *const outbox;
    /* catchup/ */
    struct fetcher *const fetcher;
    struct installer *const installer;
    struct fetch_server *const server;
    struct repair *const repair;
    /* membership/ */
    struct membership *const membership;
    struct gossip *const gossip;
    struct formats *const formats;
};

static inline uint64_t member_timeout_ns(const struct repl *repl)
{
    return repl->settings->cluster_timeout_ms * NS_PER_MS;
}

/* Whether it has nothing to fetch. */
static inline bool member_is_complete(const struct repl *repl)
{
    return repl->log->applied.gap_count == 0 &&
           repl->log->applied.last.index >= repl->hard_state->floor;
}

static inline uint32_t member_format(const struct repl *repl)
{
    return super_format(&repl->ckpt->super);
}

/* ---- Waiting: see base/wait.h ---- */

/* For the member's log or role to move. */
static inline int member_wait(const struct repl *repl)
{
    return wait_for(&repl->volume->waits, WAIT_CLUSTER, 0);
}

static inline int member_wait_until(const struct repl *repl, uint64_t deadline_ns)
{
    (void)wait_until(&repl->volume->waits, deadline_ns);
    return member_wait(repl);
}

static inline void member_wake(const struct repl *repl)
{
    waits_wake(&repl->volume->waits, WAIT_CLUSTER, 0);
}

#endif
