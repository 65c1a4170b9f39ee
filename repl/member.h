/* A member's state, and what the files of repl/ offer one another. */
#ifndef REPL_MEMBER_H
#define REPL_MEMBER_H

#include "base/idmap.h"
#include "base/random.h"
#include "base/rangeset.h"
#include "repl/entries.h"
#include "repl/message.h"
#include "repl/repl.h"

#include <raft.h>

enum {
    MEMBER_ELECTION_MS = 1000,
    MEMBER_HEARTBEAT_MS = 100,
    /* How far beyond the settled entries a number may be told. A later release may skip more
     * numbers than this, but never tell more: see numbers.c. */
    MEMBER_NOSYNC_ENTRIES = 128
};

#define MEMBER_PATIENCE_NS (5 * NS_PER_S) /* for the cluster to do anything that is asked of it */
#define MEMBER_FETCH_NS NS_PER_S          /* for a source to answer, or else refuse */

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
struct shipment {
    char address[NET_ADDRESS_BYTES];
    uint64_t index;
    uint64_t term;
    uint64_t until_ns; /* when it counts as lost */
};

/* A member that has lately accepted an APPEND. */
struct assent {
    uint64_t id;
    uint64_t until_ms; /* by Raft's clock */
};

/* A source that has failed to answer. */
struct shun {
    char address[NET_ADDRESS_BYTES];
    uint64_t until_ns;
};

/* This member's own fetching. */
struct fetcher {
    uint64_t serial; /* changes with the standing: till then an answer is good, however late */
    bool waiting;
    char source[NET_ADDRESS_BYTES];
    uint32_t turn;
    uint64_t sent_ns;
    uint64_t next_ns;  /* when it may ask again */
    uint64_t pause_ns; /* and when it does, unless somebody waits */
    uint32_t halvings; /* of the pause, one for each leap in this fetch */
    bool saw_entries;  /* in the answer to the last request */
    uint32_t shun_count;
    struct shun shuns[REPL_MEMBERS_MAX];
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
struct errand {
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
struct void_numbers {
    struct rangeset skipped; /* by new primaries; an index is the low half of a key */
    struct idmap dropped;    /* index: term, of the NOSYNC commits that this member took back */
};

struct repl {
    struct ckpt *ckpt;
    struct volume *volume;
    struct net *net;
    struct repl_host host;
    struct store_guard guard;
    struct random random;
    bool dead; /* the store has failed, or is closed */
    bool winding_down;

    struct ballot ballot;
    uint64_t ballot_durable; /* its serial */
    bool ballot_changed;     /* since the last write began */
    struct buffer held;      /* messages that wait for it to be durable */

    struct standing standing; /* as of the last commit */
    struct mark settled;
    uint64_t committed; /* what Raft has said; may be ahead of what is applied */
    struct entries entries;
    uint64_t lost_index; /* of the last entry that is lost, or 0 */
    uint64_t unapplied_bytes;
    uint64_t unsettled_bytes;
    uint64_t bytes_since_round;
    uint64_t changed_ns;
    uint64_t parked_wakeups; /* the volume's when a commit last had to wait, plus 1 */
    struct entry draft;
    uint8_t note[SUPER_RAFT_BYTES_MAX];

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
    struct assent assents[REPL_MEMBERS_MAX];
    struct shipment shipments[REPL_MEMBERS_MAX]; /* in the roster's order */

    uint64_t hand_over_to; /* the member that is to be primary, or MEMBER_ANY, or 0 */
    uint64_t hand_over_until_ns;
    char referred[NET_ADDRESS_BYTES]; /* whom a joiner was last told to ask */
    uint64_t chores_ns;
    uint64_t gossip_ns;
    uint64_t gossip_tick;
    struct lag lags[REPL_MEMBERS_MAX];
    struct order_state order;

    struct void_numbers void_numbers;
    struct fetcher fetcher;
    struct errand errands[REPL_MEMBERS_MAX];
    uint64_t served_wakeups;
    struct repair repair;
    struct repl_traffic traffic;
    uint64_t hush_ns; /* until when foreign messages stay out of the log */
};

#define MEMBER_ANY UINT64_MAX

static inline bool member_is_whole(const struct repl *repl)
{
    return repl->standing.gap_count == 0 && repl->standing.mark.index >= repl->ballot.floor;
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

/* Whether every entry that it has is applied and settled. */
static inline bool member_is_quiet(const struct repl *repl)
{
    return repl->settled.index + 1 == entries_end(&repl->entries);
}

/* member.c */
void member_fail(struct repl *repl, int code, const char *doing);
/* Leaves Raft, and keeps only the entries before `index`, taking back those that were applied. */
void member_cut(struct repl *repl, uint64_t index);
/* Commits, unless nothing has happened since it last had to wait. After -EIO too it can be tried
 * again; any other error fails the member. */
int member_commit(struct repl *repl, const struct repl_commit *commit);
bool member_may_commit(const struct repl *repl);

/* outbox.c: no message leaves before the ballot that it follows from is durable. */
void outbox_send(struct repl *repl, const char *address, uint64_t to, enum message_type type,
                 const struct buffer *body);
void outbox_send_bytes(struct repl *repl, const char *address, uint64_t to, enum message_type type,
                       const uint8_t *body, size_t size);
/* To every other member. */
void outbox_send_all(struct repl *repl, enum message_type type, const uint8_t *body, size_t size);
void outbox_step(struct repl *repl);
/* Makes the ballot durable, and sends what waited for that. Blocks. */
void outbox_sync(struct repl *repl);

/* replay.c: fills in the standing, the settled mark and the entries from the log. Blocks. */
int replay_log(struct repl *repl);
uint64_t replay_budget(const struct repl *repl);

/* apply.c: applies entries, settles them, and lets the old ones go. Returns whether there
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
/* The entry has settled. */
void numbers_settle(struct repl *repl, uint64_t index);
/* The entries from this one on are about to be taken back. */
int numbers_drop_from(struct repl *repl, uint64_t index);
/* Tells a member, or with NULL all of them, which numbers were skipped. */
void numbers_send(struct repl *repl, const struct envelope *to);
void numbers_receive(struct repl *repl, struct decoder *in);
void numbers_close(struct repl *repl);

/* screen.c: makes a message fit for libraft. False if it must not be given it. */
bool screen_message(struct repl *repl, struct raft_message *message);

/* roster.c. A configuration is the caller's to close. */
int roster_open(const struct roster *roster, struct raft_configuration *configuration);
int roster_make(const struct raft_configuration *configuration, struct roster *roster);
const struct raft_server *roster_find(const struct raft_configuration *configuration, uint64_t id);
uint32_t roster_voters(const struct raft_configuration *configuration);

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
void intake_step(struct repl *repl);
/* Makes a commit that is no entry, which leaves the store at `standing`, settled. */
int intake_commit(struct repl *repl, struct standing *standing, struct repl_commit commit);

/* guard.c: the store's guard, and repairs. */
void guard_init(struct repl *repl);
void guard_step(struct repl *repl);

/* serve.c */
void serve_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in);
void serve_step(struct repl *repl);
void serve_drop_all(struct repl *repl);

#endif
