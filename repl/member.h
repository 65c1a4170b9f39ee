/* A member's state, and what the files of repl/ offer one another. */
#ifndef REPL_MEMBER_H
#define REPL_MEMBER_H

#include "base/idmap.h"
#include "base/random.h"
#include "base/rangeset.h"
#include "repl/log/entries.h"
#include "repl/repl.h"
#include "repl/transport/message.h"

#include <raft.h>

enum {
    MEMBER_ELECTION_MS = 1000,
    MEMBER_HEARTBEAT_MS = 100,
    /* How far beyond the committed entries a number may be told. A later release may skip more
     * numbers than this, but never tell more: see numbers.c. */
    MEMBER_NOSYNC_ENTRIES = 128
};

#define MEMBER_TIMEOUT_NS (5 * NS_PER_S) /* for the cluster to do anything that is asked of it */
#define MEMBER_FETCH_NS NS_PER_S         /* for a source to answer, or else refuse */

/* Raft's own time, which need not run as the wall's does: see clock.c. */
struct raft_clock {
    uint64_t ns;
    uint64_t read_ns; /* the volume's time when it last moved */
    uint64_t slow_until_ns;
    uint64_t slow_factor;
    uint64_t fast_until_ns;
};

/* The primary's last very large commit. */
struct busy {
    uint64_t index;
    uint64_t ms;       /* that it should take */
    uint64_t until_ns; /* when the others are no longer asked to wait for it */
};

/* A large entry on its way to a member, who says nothing until it has all arrived. */
struct large_send {
    char address[NET_ADDRESS_BYTES];
    uint64_t index;
    uint64_t term;
    uint64_t until_ns; /* when it counts as lost */
};

/* A member that has lately accepted an APPEND. */
struct ack {
    uint64_t id;
    uint64_t until_ms; /* by Raft's clock */
};

/* A source that has failed to answer. */
struct backoff {
    char address[NET_ADDRESS_BYTES];
    uint64_t until_ns;
};

/* This member's own fetching. */
struct fetcher {
    uint64_t serial; /* changes with the applied state: till then an answer is good, however late */
    bool waiting;
    char source[NET_ADDRESS_BYTES];
    uint32_t turn;
    uint64_t sent_ns;
    uint64_t next_ns;  /* when it may ask again */
    uint64_t pause_ns; /* and when it does, unless somebody waits */
    uint32_t halvings; /* of the pause, one for each fast-forward in this fetch */
    bool saw_entries;  /* in the answer to the last request */
    uint32_t backoff_count;
    struct backoff backoffs[REPL_MEMBERS_MAX];
    uint64_t progress_ns;
    struct buffer answer; /* not yet committed */
    int obstacle;         /* what the answer met: -ENOSPC, -EIO or 0 */
    bool has_demand;
    struct key demand;
    struct rangeset present; /* within the gaps, fetched ahead of their turn */
    struct rangeset missed;  /* holds the keys whose records were left out */
    uint64_t missed_seq;     /* the last commit that left any out */
};

/* Another member's request for segments. */
struct serve_job {
    char address[NET_ADDRESS_BYTES]; /* "": unused */
    uint64_t id;
    struct fetch_request request;
    uint64_t until_ns;
    bool built;
    uint64_t index; /* that the part is as of */
    struct fetch_part part;
    struct buffer items;
};

/* A damaged segment that is to be fetched again. */
struct repair {
    bool wanted;
    struct key_range range;
    uint64_t until_ns; /* when it is given up, and before which the same one is not tried again */
    bool fetching;
};

struct order_state {
    enum repl_order order; /* 0: none is under way */
    uint64_t target;
    uint64_t until_ns;
    bool done;
};

struct lag {
    uint64_t id;
    uint64_t entries;
};

/* Commit numbers that must not be waited for. */
struct lost_numbers {
    struct rangeset skipped; /* by new primaries; an index is the low half of a key */
    struct idmap dropped;    /* index: term, of the NOSYNC commits that this member rolled back */
};

struct repl {
    struct ckpt *ckpt;
    struct volume *volume;
    struct net *net;
    struct repl_host host;
    struct store_remote remote;
    struct random random;
    bool dead; /* the store has failed, or is closed */
    bool winding_down;

    struct hard_state hard_state;
    uint64_t hard_state_durable; /* its serial */
    bool hard_state_changed;     /* since the last write began */
    struct buffer held;          /* messages that wait for it to be durable */

    struct applied_state applied; /* as of the last commit */
    struct log_point committed;
    uint64_t commit_index; /* what Raft has said; may be ahead of what is applied */
    struct entries entries;
    uint64_t lost_index; /* of the last entry that is lost, or 0 */
    uint64_t unapplied_bytes;
    uint64_t uncommitted_bytes;
    uint64_t bytes_since_checkpoint;
    uint64_t changed_ns;
    uint64_t parked_wakeups; /* the volume's when a commit last had to wait, plus 1 */
    struct entry draft;
    uint8_t meta[SUPER_RAFT_BYTES_MAX];

    struct raft raft;
    bool raft_copies; /* see ownership.c */
    bool in_raft;
    bool was_leader;
    bool must_skip;    /* it has become the primary, and has yet to make its first entries */
    uint64_t led_from; /* the first index of its own term as primary */
    uint64_t persisted;
    uint64_t snapshot_index;
    uint64_t told_index; /* the commit index that the others were last sent */
    uint64_t told_ns;
    uint64_t heard_ms; /* by Raft's clock, when a primary last spoke */
    uint64_t led_ns;   /* when it last knew of a primary */
    struct raft_clock clock;
    struct busy busy;
    struct ack acks[REPL_MEMBERS_MAX];
    struct large_send large_sends[REPL_MEMBERS_MAX]; /* in the configuration's order */

    uint64_t hand_over_to; /* the member that is to be primary, or MEMBER_ANY, or 0 */
    uint64_t hand_over_until_ns;
    char referred[NET_ADDRESS_BYTES]; /* whom a joiner was last told to ask */
    uint64_t periodic_ns;
    uint64_t gossip_ns;
    uint64_t gossip_tick;
    struct lag lags[REPL_MEMBERS_MAX];
    struct order_state order;

    struct lost_numbers lost_numbers;
    struct fetcher fetcher;
    struct serve_job jobs[REPL_MEMBERS_MAX];
    uint64_t served_wakeups;
    struct repair repair;
    struct repl_traffic traffic;
    uint64_t muted_until_ns; /* until when foreign messages stay out of the log */
};

#define MEMBER_ANY UINT64_MAX

static inline bool member_is_complete(const struct repl *repl)
{
    return repl->applied.gap_count == 0 && repl->applied.last.index >= repl->hard_state.floor;
}

static inline bool member_leads(const struct repl *repl)
{
    return repl->in_raft && repl->raft.state == RAFT_LEADER;
}

/* Whether it has heard from a primary lately. */
static inline bool member_follows(const struct repl *repl)
{
    return repl->in_raft && repl->raft.state == RAFT_FOLLOWER &&
           repl->raft.follower_state.current_leader.id != 0 &&
           repl->clock.ns / NS_PER_MS < repl->heard_ms + MEMBER_ELECTION_MS;
}

/* Whether every entry that it has is applied and committed. */
static inline bool member_is_idle(const struct repl *repl)
{
    return repl->committed.index + 1 == entries_end(&repl->entries);
}

/* member.c */
void member_fail(struct repl *repl, int code, const char *doing);
/* Leaves Raft, and keeps only the entries before `index`, rolling back those that were applied. */
void rollback_truncate(struct repl *repl, uint64_t index);
/* Commits, unless nothing has happened since it last had to wait. After -EIO too it can be tried
 * again; any other error fails the member. */
int member_commit(struct repl *repl, const struct repl_commit *commit);
bool member_may_commit(const struct repl *repl);

/* outbox.c: no message leaves before the hard state that it follows from is durable. */
void outbox_send(struct repl *repl, const char *address, uint64_t to, enum message_type type,
                 const struct buffer *body);
void outbox_send_bytes(struct repl *repl, const char *address, uint64_t to, enum message_type type,
                       const uint8_t *body, size_t size);
/* To every other member. */
void outbox_send_all(struct repl *repl, enum message_type type, const uint8_t *body, size_t size);
void outbox_step(struct repl *repl);
/* Makes the hard state durable, and sends what waited for that. Blocks. */
void outbox_sync(struct repl *repl);

/* replay.c: fills in the applied state, the committed mark and the entries from the log. Blocks. */
int replay_log(struct repl *repl);
uint64_t replay_budget(const struct repl *repl);

/* apply.c: applies entries, commits them, and lets the old ones go. Returns whether there
 * is more. */
bool apply_step(struct repl *repl);

/* clock.c: the time for Raft, in ms; and when, by the volume's, it will have reached `ms`. */
uint64_t clock_now(struct repl *repl);
uint64_t clock_deadline(const struct repl *repl, uint64_t ms);
/* Has less than one election timeout pass in the next `ms`. */
void clock_slow(struct repl *repl, uint64_t ms);
/* The primary's connection has closed. */
void clock_hurry(struct repl *repl);

/* busy.c */
uint64_t busy_ms_for(uint64_t bytes);
void busy_repeat(struct repl *repl);
void busy_receive(struct repl *repl, struct decoder *in);

/* consensus.c */
void consensus_start(struct repl *repl);
void consensus_stop(struct repl *repl);
void consensus_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in);
/* Returns when it is next due. */
uint64_t consensus_step(struct repl *repl);
/* Gives Raft an event. False if it was refused. A configuration in the event is taken over,
 * and so are the entries of RAFT_START. */
bool consensus_tell(struct repl *repl, struct raft_event *event);
/* Gives Raft the entries that the primary has made since the last time. */
void consensus_submit(struct repl *repl);
/* The member that it takes for the primary, or NULL. */
const struct raft_server *consensus_leader(const struct repl *repl);

/* ownership.c */
/* Finds whether libraft copies what it is given. */
int ownership_probe(bool *copies);
/* Frees what is the caller's of an event and its update, after raft_step has returned `result`. */
void ownership_release(bool copies, struct raft_event *event, struct raft_update *update,
                       int result);

/* numbers.c */
/* Appends a new primary's first entries. */
int numbers_skip(struct repl *repl);
/* The entry has been committed. */
void numbers_record_committed(struct repl *repl, uint64_t index);
/* The entries from this one on are about to be rolled back. */
int numbers_drop_from(struct repl *repl, uint64_t index);
/* Tells a member, or with NULL all of them, which numbers were skipped. */
void numbers_send(struct repl *repl, const struct envelope *to);
void numbers_receive(struct repl *repl, struct decoder *in);
void numbers_close(struct repl *repl);

/* screen.c: makes a message fit for libraft. False if it must not be given it. */
bool screen_message(struct repl *repl, struct raft_message *message);

/* configuration.c. A configuration is the caller's to close. */
int config_open(const struct config *config, struct raft_configuration *configuration);
int config_make(const struct raft_configuration *configuration, struct config *config);
const struct raft_server *config_find(const struct raft_configuration *configuration, uint64_t id);
uint32_t config_voters(const struct raft_configuration *configuration);

/* membership.c */
void membership_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in);
void membership_step(struct repl *repl);
void membership_hand_over(struct repl *repl, uint64_t to);

/* gossip.c */
void gossip_send(struct repl *repl);
void gossip_receive(struct repl *repl, struct decoder *in);
uint64_t gossip_lag_of(const struct repl *repl, uint64_t id);

/* fetch.c */
void fetch_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in);
void fetch_lost(struct repl *repl, const char *address);
/* Returns when it is next due. */
uint64_t fetch_step(struct repl *repl);
/* Drops the answer, if there is one, and passes over its source for a while. */
void fetch_give_up(struct repl *repl);
void fetch_close(struct repl *repl);

/* intake.c */
void install_step(struct repl *repl);
/* Makes a commit that is no entry, which leaves the store at `applied state`, committed. */
int install_commit(struct repl *repl, struct applied_state *applied, struct repl_commit commit);

/* guard.c: the store's guard, and repairs. */
void repair_attach(struct repl *repl);
void repair_step(struct repl *repl);

/* serve.c */
void serve_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in);
void serve_step(struct repl *repl);
void serve_drop_all(struct repl *repl);

#endif
