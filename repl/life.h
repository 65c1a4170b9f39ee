/* Whether a member still works, and the pieces of its work that wait. Stopping ends them all. */
#ifndef REPL_LIFE_H
#define REPL_LIFE_H

#include "base/wait.h"
#include "repl/host.h"
#include "store/store.h"

struct repl;
struct life;

struct life *life_new(void);

/* The store has failed, or the member is closing. */
bool member_is_dead(const struct repl *repl);
/* Whether it is dead, or holds uncommitted entries and has known no primary for some seconds. */
bool member_is_stalled(const struct repl *repl);
/* Stops applying new entries, so that those which it has can be committed before an unmount. */
void repl_wind_down(struct repl *repl);
bool member_is_winding_down(const struct repl *repl);
/* Ends all of the member's work, for good. */
void member_stop(struct repl *repl);
/* The same, and turns the store read-only. */
void member_fail(struct repl *repl, int code, const char *doing);
/* After -E_WAIT or -EIO, and after -ENOSPC while fetching, it can be tried again. Any other error
 * fails the member. */
int member_commit(struct repl *repl, const struct repl_commit *commit);

/* A piece of the member's own work, between its attempts. Zeroed memory is one that may run. */
struct attempt {
    struct waiter waiter;
    struct store_pin pin;
    bool is_listed;
    LIST_ENTRY(attempt) link;
};

/* False while it is parked, or the member is dead. */
bool attempt_begin(struct repl *repl, struct attempt *attempt);
/* After -E_WAIT. It keeps the segments that it has used. */
void attempt_park(struct repl *repl, struct attempt *attempt);
/* After any error of member_commit. */
void attempt_park_after(struct repl *repl, struct attempt *attempt, int error);
/* It will not be made again. */
void attempt_cancel(struct repl *repl, struct attempt *attempt);

#endif
