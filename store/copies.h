/* Copies of the items that waiting batches have read, so that their segments can be evicted.
 *
 * 1. A copy is the latest state of its key, absence included. Whatever changes the key drops it.
 * 2. Reading a copy is no use of its segment. So a pin holds the copy, and no longer the segment.
 * 3. A copy that no pin holds is dropped.
 *
 * A batch still makes progress. Each attempt gets at least as far as the last, since all that the
 * last one read is pinned: as a copy, or in the segment of the commit that dropped the copy.
 */
#ifndef STORE_COPIES_H
#define STORE_COPIES_H

#include "base/queue.h"
#include "store/item.h"

struct copy {
    KEYTABLE_MEMBER;
    struct item *item; /* NULL: the key is absent. Its value is in memory. */
    uint64_t seq;      /* its segment's, when it was made */
    uint64_t used_tick;
    TAILQ_ENTRY(copy) by_use;
};

struct copies {
    struct keytable keys;
    TAILQ_HEAD(, copy) by_use; /* least recently used first */
    uint64_t memory;
};

void copies_init(struct copies *copies);
void copies_destroy(struct copies *copies);

/* The key's copy, or NULL. */
const struct copy *copies_use(struct copies *copies, struct key key, uint64_t tick);
/* For a key that has none. It makes none if memory has run out, or if the item's value is not in
 * memory; the pin then goes on holding the segment. */
void copies_add(struct copies *copies, struct key key, const struct item *item, uint64_t seq,
                uint64_t tick);

void copies_drop(struct copies *copies, struct key_range range);
/* Drops some of those last used before `tick`. Returns whether more of them are left. */
bool copies_expire(struct copies *copies, uint64_t tick);

#endif
