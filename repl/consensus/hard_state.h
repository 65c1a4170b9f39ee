/* A member's hard state: who it is, and what it has promised. It is written apart from the
 * superblock, because a vote must be durable at once and a superblock waits for the cluster.
 *
 *   magic:8 "LAPSEVOT"  checksum:u64  serial:u64  cluster:u64  id:u64  term:u64  vote:u64
 *   floor:u64  joining:u8  key:32  address:100  peer:100  floor_term:u64
 *
 * Like the superblock it alternates, and has two copies: serial s is in blocks 2 + s % 2 and
 * 66 + s % 2. The checksum covers the rest of the block and is keyed by the store's seed.
 */
#ifndef REPL_CONSENSUS_HARD_STATE_H
#define REPL_CONSENSUS_HARD_STATE_H

#include "dev/transfer.h"
#include "repl/transport/net.h"

struct hard_state {
    uint64_t serial;
    uint64_t cluster; /* random; 0 until a joining member has reached it */
    uint64_t id;      /* random, so a wiped device is a new member */
    uint64_t term;
    uint64_t vote;
    uint64_t floor; /* it takes no part in elections until it has the commits up to this one */
    uint64_t floor_term;
    bool joining; /* it asks to be let in */
    uint8_t key[NET_KEY_BYTES];
    char address[NET_ADDRESS_BYTES];
    char peer[NET_ADDRESS_BYTES]; /* whom it asks first */
};

/* Blocks. */
int hard_state_read(struct volume *volume, struct hard_state *hard_state, struct error *error);
/* A transfer that holds both copies, ready for DEV_WRITE_SYNC. NULL if memory ran out. */
struct transfer *hard_state_transfer(struct volume *volume, const struct hard_state *hard_state);
/* Writes both copies durably. Blocks. */
int hard_state_write(struct volume *volume, const struct hard_state *hard_state);

#endif
