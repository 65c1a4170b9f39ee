/* What all the parts of a member share. Each part keeps the rest of its state to itself, in a
 * structure that only its own source file can see. A part's _new returns NULL if memory ran out,
 * and its _delete accepts NULL; one with no _delete is given to free. */
#ifndef REPL_STATE_H
#define REPL_STATE_H

#include "base/random.h"
#include "ckpt/ckpt.h"
#include "repl/consensus/clock.h"
#include "repl/consensus/hard_state.h"
#include "repl/host.h"
#include "repl/log/config.h"
#include "repl/log/log.h"
#include "repl/traffic.h"

#include <raft.h>

enum {
    /* How far beyond the committed entries a number may be told. A later release may skip more
     * numbers than this, but never tell more: see log/numbers.h. */
    MEMBER_NOSYNC_ENTRIES = 128
};

/* A piece of the member's own work, between its attempts. Zeroed memory is one that may run. */
struct attempt {
    struct waiter waiter;
    struct store_pin pin;
    bool is_listed;
    LIST_ENTRY(attempt) link;
};

struct repl {
    const struct settings *settings;
    struct ckpt *ckpt;
    struct volume *volume;
    struct net *net;
    struct repl_host host;
    struct random random;
    struct repl_traffic traffic;
    LIST_HEAD(, attempt) attempts; /* those that are parked, or woken and not yet made */
    bool dead;                     /* the store has failed, or the member is closing */
    bool winding_down;
    uint64_t leader_known_ns; /* when it last knew of a primary */
    uint64_t muted_until_ns;  /* until then it logs no complaint about a foreign message */

    struct hard_state hard_state; /* changed through outbox_change_hard_state */
    struct raft_log log;
    struct raft raft; /* open while `in_raft`; stepped only by consensus.c */
    bool in_raft;
    struct raft_clock clock;

    struct applier *applier;
    struct rollback *rollback;
    struct lost_numbers *lost_numbers;
    struct consensus *consensus;
    struct wire *wire;
    struct busy *busy;
    struct outbox *outbox;
    struct fetcher *fetcher;
    struct installer *installer;
    struct fetch_server *server;
    struct repair *repair;
    struct membership *membership;
    struct gossip *gossip;
    struct formats *formats;
};

static inline uint64_t member_timeout_ns(const struct repl *repl)
{
    return repl->settings->cluster_timeout_ms * NS_PER_MS;
}

/* Whether it has nothing to fetch. */
static inline bool member_is_complete(const struct repl *repl)
{
    return repl->log.applied.gap_count == 0 &&
           repl->log.applied.last.index >= repl->hard_state.floor;
}

static inline uint32_t member_format(const struct repl *repl)
{
    return super_format(&repl->ckpt->super);
}

static inline bool member_leads(const struct repl *repl)
{
    return repl->in_raft && repl->raft.state == RAFT_LEADER;
}

/* Whether it has heard from a primary lately. */
bool member_follows(const struct repl *repl);
/* The member that it takes for the primary, or NULL. */
const struct raft_server *member_leader(const struct repl *repl);
/* Whether it holds uncommitted entries, and has known no primary for some seconds. */
bool member_is_stalled(const struct repl *repl);

/* The time for libraft. */
static inline uint64_t member_clock_ms(struct repl *repl)
{
    return clock_now(&repl->clock, repl->volume->now_ns);
}

void member_leave_raft(struct repl *repl);
/* Ends all of the member's work, for good. */
void member_stop(struct repl *repl);
/* The same, and turns the store read-only. */
void member_fail(struct repl *repl, int code, const char *doing);
/* After -E_WAIT or -EIO, and after -ENOSPC while fetching, it can be tried again. Any other error
 * fails the member. */
int member_commit(struct repl *repl, const struct repl_commit *commit);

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

/* False while it is parked, or the member is dead. */
bool attempt_begin(struct repl *repl, struct attempt *attempt);
/* After -E_WAIT. It keeps the segments that it has used. */
void attempt_park(struct repl *repl, struct attempt *attempt);
/* After any error of member_commit. */
void attempt_park_after(struct repl *repl, struct attempt *attempt, int error);
/* It will not be made again. */
void attempt_cancel(struct repl *repl, struct attempt *attempt);

#endif
