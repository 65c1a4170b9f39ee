/* A trial's state, and what its files offer one another. */
#ifndef TESTS_CLUSTER_STATE_H
#define TESTS_CLUSTER_STATE_H

#include "fs/replica.h"
#include "repl/consensus/role.h"
#include "repl/member.h"
#include "tests/cluster/ledger.h"
#include "tests/cluster/trial.h"
#include "tests/sim/heap.h"
#include "tests/sim/world.h"

enum {
    CALLERS = 3, /* on each node */
    CALLER_STEPS_MAX = 4
};

struct node;

/* One program. It makes one call at a time, and is parked while that call waits. */
struct caller {
    struct node *node;
    uint64_t ready_ns;
    int (*attempt)(struct caller *caller); /* the call that is parked, or NULL */
    struct retry_state retry;
    struct parking parking;
    struct script script;

    uint64_t awaited_seq; /* 0: it awaits no commit */
    struct point awaited;
    struct point known; /* the latest point that anybody knew to be committed when the call began */
    bool confirms;      /* the awaited commit changed nothing */
    uint32_t voters;    /* when that commit was made */

    uint32_t flags; /* of an instant transaction */
    bool in_txn;
    struct txn *txn;
    struct stamps stamps;
    struct model *view; /* the snapshot, with the steps applied */
    uint32_t step_count;
    struct script steps[CALLER_STEPS_MAX];
    struct outcome outcomes[CALLER_STEPS_MAX];
};

struct packet {
    struct packet *next;
    uint64_t due_ns;
    uint32_t from;
    size_t size; /* 0: the connection to `from` has closed */
    uint8_t bytes[];
};

/* A read of every item, which also has the damaged ones repaired. */
struct scrub {
    bool running;
    struct key next;
    uint64_t digest;
    struct parking parking;
};

/* A machine. It keeps its address when its device is wiped and it becomes a new member. */
struct node {
    struct trial *trial;
    uint32_t number;
    char address[NET_ADDRESS_BYTES];
    struct net net;
    struct packet *inbox; /* in order of time */
    struct sim *sim;      /* NULL until it first joins */
    struct dev dev;       /* what the engine has: `sim`, watched */
    bool damaged;
    uint64_t id;

    bool up; /* it is open, and so must not block */
    struct fs fs;
    struct replica replica;
    uint64_t due_ns;    /* of its next turn or, while it is down, its start */
    uint64_t paused_ns; /* until then it does not run */
    uint64_t events;
    uint64_t turns;
    uint64_t restless_turns; /* in a row, with no reason to stay awake */

    uint64_t fuse;      /* it crashes at this many more write boundaries; 0: never */
    struct sim *corpse; /* what that crash left. From then on nothing that it does counts. */

    struct caller callers[CALLERS];
    struct scrub scrub;
    enum repl_order order; /* 0: none is under way */
    bool upgrades;         /* in place of an order */
    const char *order_address;
    uint64_t order_deadline_ns;
    struct parking order_parking;

    uint64_t reigning;  /* the term, as last seen */
    struct point stood; /* likewise */
    bool was_complete;
    struct point promised; /* the most that it has said it holds, and in which term */
    uint64_t vote_term;
    uint64_t vote;
    uint64_t checked_index; /* the numbers up to this one have been checked for being lost */
};

/* In thousandths, but for the times. */
struct weather {
    uint32_t loss;
    uint32_t repeats;
    uint32_t stragglers;
    uint64_t delay_ns;
    bool reorders;
};

struct trial {
    const struct shape *shape;
    struct coverage *seen;
    struct random random;
    struct workload workload;
    struct ledger ledger;
    uint64_t now_ns;
    int64_t request_time;
    bool storming;
    bool calling;
    uint64_t config_firm_ns; /* from then on no removal that was asked for can still happen */

    struct weather weather;
    bool cut[NODES_MAX][NODES_MAX];            /* from, to */
    uint64_t arrival_ns[NODES_MAX][NODES_MAX]; /* of the last packet */
    struct node nodes[NODES_MAX];
};

/* NOLINTBEGIN(bugprone-macro-parentheses): `it` is declared */
#define EACH_NODE(it, trial)                     \
    struct node *it = (trial)->nodes;            \
    it < (trial)->nodes + (trial)->shape->nodes; \
    it++
/* NOLINTEND(bugprone-macro-parentheses) */

#define LOG(node, format, ...)                                                            \
    TRACE("%9.4f %s: " format "\n", (double)(node)->trial->now_ns / 1e9, (node)->address, \
          ##__VA_ARGS__)

static inline uint64_t trial_below(struct trial *trial, uint64_t bound)
{
    return random_below(&trial->random, bound);
}

static inline bool trial_chance(struct trial *trial, uint64_t odds)
{
    return one_in(&trial->random, odds);
}

static inline struct point point_of(const struct log_point *last)
{
    return (struct point){last->index, last->term};
}

static inline struct point node_point(const struct node *node)
{
    return point_of(&node->replica.repl->log->applied.last);
}

/* trial.c */
void trial_advance(struct trial *trial, uint64_t ns);
/* The primary of the latest term, or NULL. */
struct node *trial_primary(struct trial *trial);

/* node.c */
void node_init(struct node *node, struct trial *trial, uint32_t number);
/* Takes over a device and makes it a member: the founder, or with a peer one that joins. */
void node_enrol(struct node *node, struct sim *sim, const struct node *peer);
void node_start(struct node *node);
uint64_t node_due(const struct node *node);
void node_turn(struct node *node);
/* Returns when the node is down. A kill closes its connections, and a power cut does not. */
void node_crash(struct node *node, uint64_t down_ns);
void node_destroy(struct node *node);

/* lan.c */
void lan_attach(struct node *node);
void lan_deliver(struct node *node);
void lan_close(struct node *from, struct node *to);
/* Drops what is on its way to one node from another, or with NULL from any. */
void lan_drop(struct node *to, const struct node *from);

/* caller.c */
void caller_act(struct caller *caller);
void caller_retry(struct caller *caller);
void caller_interrupt(struct caller *caller);

/* watch.c: what must hold at all times. */
void watch_node(struct node *node);
void watch_message(struct node *node, const uint8_t *bytes, size_t size);
void watch_acknowledgement(const struct caller *caller);
/* A transaction that could write has been told that it committed, having changed nothing. */
void watch_confirmation(const struct caller *caller);

/* raft_heap.c: how many allocations libraft has made since the first call, and not freed. */
int64_t raft_heap_count(void);

/* storm.c */
void storm_run(struct trial *trial);
/* What an operator would do: has machines join that have not, or that were removed. */
void storm_replace_missing(struct trial *trial);
bool storm_is_complete(struct trial *trial);

/* calm.c */
void calm_run(struct trial *trial);
void calm_scrub(struct node *node);

#endif
