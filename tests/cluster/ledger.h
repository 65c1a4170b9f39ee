/* The serial history that a cluster must follow, kept apart from any member.
 *
 * 1. A term has one primary, which goes on from one point. So the points form a tree, and each has
 *    one model: what a member that stands there must hold.
 * 2. Whatever is acknowledged, committed or checkpointed, by anyone, lies on one path of that tree.
 */
#ifndef TESTS_CLUSTER_LEDGER_H
#define TESTS_CLUSTER_LEDGER_H

#include "tests/sim/model.h"

enum {
    NODES_MAX = 5
};

struct point {
    uint64_t index;
    uint64_t term;
};

struct ledger_commit {
    uint64_t index;
    struct model *model;
    bool nosync; /* its caller was told its number at once */
};

struct reign {
    uint64_t term;
    uint64_t primary;
    struct point base;
    uint64_t held[NODES_MAX]; /* the last index that each node has told the primary it holds */
    size_t count;
    struct ledger_commit *commits; /* those of callers; no other entry changes the model */
};

struct ledger {
    struct point committed;
    size_t count;
    struct reign *reigns;
};

/* Takes over the model of what the founder holds at `origin`. */
void ledger_init(struct ledger *ledger, struct point origin, struct model *model);
void ledger_destroy(struct ledger *ledger);

/* NULL if nobody has been primary in that term. */
struct reign *ledger_reign(const struct ledger *ledger, uint64_t term);
void ledger_crown(struct ledger *ledger, uint64_t term, uint64_t primary, struct point base);
/* Takes over the model. */
void ledger_commit(struct ledger *ledger, struct point point, struct model *model, bool nosync);
struct model *ledger_model(const struct ledger *ledger, struct point point);
/* Whether the history that leads to `late` has the point `early`. */
bool ledger_leads_to(const struct ledger *ledger, struct point early, struct point late);
/* Somebody relies on this point never being rolled back; `what` says how. */
void ledger_mark_committed(struct ledger *ledger, struct point point, const char *what);

#endif
