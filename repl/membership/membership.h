/* Letting members in, making them voters, removing them, and handing the primary's role over.
 *
 * Requests are repeated until their effect is seen, and the primary keeps no record of them: each
 * time it takes whatever single step comes next.
 */
#ifndef REPL_MEMBERSHIP_MEMBERSHIP_H
#define REPL_MEMBERSHIP_MEMBERSHIP_H

#include "repl/consensus/consensus.h"
#include "repl/transport/message.h"

struct repl;
struct membership;

struct membership *membership_new(void);
void membership_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in);
/* Returns when it is next due. */
uint64_t membership_step(struct repl *repl);
/* On the primary: holds new commits back, and then gives its role to `to`, or to MEMBER_ANY. */
void membership_hand_over(struct repl *repl, uint64_t to);
bool membership_is_handing_over(const struct repl *repl);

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
