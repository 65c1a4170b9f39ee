/* Installing a commit inside the daemon's own write of the bytes that it appends.
 *
 * The kernel copies a plain append into the last page, at the size that it knows, before it asks.
 * If a commit has appended first, a reader that holds that page finds those bytes in the place of
 * the commit's. So a file that may have readers never has a stale size: a thread appends the
 * commit's bytes, and the engine holds that write back, with the file's lock, while it attempts the
 * commit again. Beyond the kernel's size the bytes are not yet read.
 *
 * 1. One commit at a time has the gate. The others queue for it, and hold nothing meanwhile.
 * 2. The writes are held for one attempt. They succeed only if it has installed those very bytes.
 * 3. They wait for each other only for a moment, since a rename takes two files' locks.
 * 4. A commit that cannot have the gate goes on without it, and is replayed: see refresh.h.
 */
#ifndef MOUNT_CACHE_GATE_H
#define MOUNT_CACHE_GATE_H

#include "mount/cache/cache.h"

/* What a commit's request keeps from one attempt to the next. It starts zeroed. */
struct gate_user {
    uint8_t misses;
    bool is_spent; /* it asks for the gate no more */
};

/* ---- For a commit to the real tree, made by the request with this id ---- */

/* Comes before each attempt to commit. Returns 0 if that may go on. */
int gate_enter(struct cache *cache, struct txn *txn, uint64_t id, struct gate_user *user);
/* Whether the commit under way has the file's new bytes in the kernel's pages. */
bool gate_covers(const struct gate *gate, uint64_t node);
void gate_note_installed(struct cache *cache);
/* Comes after each of the request's attempts, however far it got. */
void gate_leave(struct cache *cache, uint64_t id, struct gate_user *user);
/* -E_WAIT until the kernel has the new sizes. Raises *ticket to that of any repair. */
int gate_await(struct cache *cache, uint64_t id, uint64_t *ticket);

/* ---- For the daemon's own writes ---- */

/* The file that this thread is appending to, or NULL. */
struct gated_file *gate_file_of(struct cache *cache, pid_t thread);
/* 0 once the write may be answered, if the file has its bytes. */
int gate_hold_write(struct cache *cache, struct gated_file *file, uint64_t offset,
                    uint64_t arrived_ns);

/* The engine has accepted that many more bytes of it. */
void gate_note_answered(struct gated_file *file, uint64_t bytes);

/* Takes in what the threads have done, and wakes the next in the queue. */
void gate_collect(struct cache *cache);

#endif
