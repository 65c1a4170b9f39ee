/* Replication: one primary, and replicas that apply its commits. libraft decides who is which.
 *
 * 1. A commit is a Raft entry, and the redo log is the Raft log. Every member applies an entry as
 *    it arrives, just as the primary does at pre-commit.
 * 2. An entry is committed once a majority holds it durably. Only then is it acknowledged, and only
 *    then does a checkpoint that holds it count.
 * 3. So an uncommitted entry can always be rolled back: it is made void, and the store is opened
 * again.
 * 4. A member that the log cannot bring up to date fetches the segments that have changed. Until it
 *    is complete it stays out of Raft: it neither votes nor acknowledges.
 *
 * An entry's index is the commit number that programs see. It differs from the store's own `seq`,
 * which also counts the commits that install fetched segments.
 */
#ifndef REPL_REPL_H
#define REPL_REPL_H

#include "ckpt/ckpt.h"
#include "repl/consensus/hard_state.h"

enum {
    REPL_MEMBERS_MAX = 9
};

enum repl_role {
    REPL_REPLICA,
    REPL_CANDIDATE,
    REPL_PRIMARY
};

/* A commit that replication makes. Its records are PUT, PATCH, DELETE and RESERVE. */
struct repl_commit {
    struct decoder records;
    const uint8_t *raft_meta;
    uint32_t raft_meta_length;
    uint64_t next_id;
    uint64_t objects; /* if not 0, the store's count after it */
    bool unseen;      /* it is no change: open snapshots see it too */
};

/* What replication needs of the engine above it. */
struct repl_host {
    /* May return -E_WAIT. */
    int (*commit)(void *context, const struct repl_commit *commit);
    /* Makes the span's commits void and opens the store again; the span's position is the host's to
     * fill in. Blocks. After an error replication does nothing more. */
    int (*roll_back)(void *context, struct discard_span span);
    /* Called before that and after it, with an array of the keys that those commits wrote. */
    void (*reverting)(void *context, const struct buffer *keys);
    /* Appends the records that make the range as it was before this commit, which is beyond the
     * last checkpoint. Blocks. */
    int (*copy_before)(void *context, uint64_t seq, struct key_range range, struct buffer *records);
    /* Snapshots from before this commit cannot go on. */
    void (*outdate)(void *context, uint64_t seq);
    void *context;
    /* Can be read, as it is, while no source answers: without it the member cannot be asked why. */
    struct key root_key;
};

struct repl;

/* Reads the recent log. Blocks. `seed` is random. */
int repl_open(struct ckpt *ckpt, const struct hard_state *hard_state, struct net *net,
              const struct repl_host *host, uint64_t seed, struct repl **out, struct error *error);
/* Waits for the device. */
void repl_close(struct repl *repl);

/* These two suit a struct net_listener whose context is the repl. */
void repl_receive(void *context, const uint8_t *bytes, size_t size);
void repl_lost(void *context, const char *address);

/* Does what is due. Returns when to call it again at the latest. */
uint64_t repl_step(struct repl *repl);
/* Stops taking new entries, so that those which it has can be committed before an unmount. */
void repl_wind_down(struct repl *repl);

struct enrolment {
    const char *address;
    const char *peer; /* NULL: it founds a cluster, with what it holds. Else it must be empty. */
    uint8_t key[NET_KEY_BYTES];
    uint64_t seed; /* random */
};

/* Makes a store a member. `super` is its latest, with nothing in its log. Blocks. */
int repl_enrol(struct volume *volume, struct super *super, const struct enrolment *enrolment);

/* ---- The primary's own commits ---- */

/* 0, -E_WAIT, or -EROFS if this member is not the primary. `nosync`: the commit's caller will
 * be told its number before it has been committed. */
int repl_admit(struct repl *repl, bool nosync);
/* Warns the others that a commit of this size will keep everyone busy for a while. */
void repl_expect(struct repl *repl, uint64_t bytes);
/* Starts an entry, in place of any that was not finished. Its records follow, through repl_add. The
 * Raft metadata is for the commit to carry. */
int repl_begin(struct repl *repl, uint64_t next_id, const uint8_t **meta,
               uint32_t *raft_meta_length);
int repl_add(struct repl *repl, const struct record *record);
/* The commit has been installed. */
void repl_finish(struct repl *repl, bool nosync);

/* ---- For people and programs ---- */

struct repl_member {
    uint64_t id;
    char address[NET_ADDRESS_BYTES];
    bool voter;
    bool primary;
    bool self;
    uint64_t lag; /* entries that it is behind the primary, as last heard; UINT64_MAX: unknown */
};

struct repl_status {
    enum repl_role role;
    bool complete;   /* it is not fetching segments */
    bool stalled;    /* it has known no primary for some seconds */
    bool leaderless; /* it knows of none now */
    uint64_t term;
    uint64_t index;     /* the last entry applied */
    uint64_t committed; /* the last that is also committed */
    uint64_t memory;
};

struct repl_status repl_status(const struct repl *repl);
/* For an index that is committed: whether a commit that was told this number has been rolled back,
 * or the number was skipped in case one had. */
bool repl_number_is_lost(const struct repl *repl, uint64_t index);
uint32_t repl_members(const struct repl *repl, struct repl_member members[REPL_MEMBERS_MAX]);

struct repl_traffic {
    uint64_t sent_bytes;
    uint64_t received_bytes;
    uint64_t fetched_bytes; /* of those, in answers to its own fetches */
    uint64_t served_bytes;  /* of the sent ones, in answers to others' fetches */
    uint64_t rolled_back;   /* entries */
    uint64_t repairs;
};

const struct repl_traffic *repl_traffic(const struct repl *repl);

enum repl_order {
    REPL_REMOVE = 1,
    REPL_PROMOTE
};

/* Removes the member with this address, or makes it the primary; "" is this member. Any member can
 * be asked. Call it again at each wake-up while it returns -E_WAIT; *deadline_ns starts as 0.
 * -ENOENT: no such member. -EINVAL: it is the only voter, or no voter. -ETIMEDOUT: no primary did
 * it in time. */
int repl_order(struct repl *repl, enum repl_order order, const char *address,
               uint64_t *deadline_ns);

#endif
