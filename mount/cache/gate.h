/* Installing a commit inside the daemon's own write of the bytes that it appends.
 *
 * The kernel copies a plain append into the last page, at the size that it knows, before it asks.
 * If a commit has appended first, a reader that holds that page finds those bytes in the place of
 * the commit's. So a file that may have readers never has a stale size: a thread appends the
 * commit's bytes, and the engine holds that write back, with the file's lock, while it attempts the
 * commit again. Beyond the kernel's size the bytes are not yet read.
 *
 * 1. One commit at a time has a tree's gate. The others queue for it, and hold nothing meanwhile.
 * 2. The writes are held for one attempt. They succeed only if it has installed those very bytes.
 * 3. They wait for each other only for a moment, since a rename takes two files' locks.
 * 4. A commit that cannot have the gate goes on without it, and is replayed: see refresh.h.
 * 5. To a view, the commits are its children's and the batches that join it.
 */
#ifndef MOUNT_CACHE_GATE_H
#define MOUNT_CACHE_GATE_H

#include "mount/cache/cache.h"

struct gated_file;

/* What a commit's request keeps from one attempt to the next. It starts zeroed. */
struct gate_user {
    struct gate *gate; /* of a tree that the request holds; may be NULL */
    uint64_t repair_ticket;
    uint8_t misses;
    bool is_installed;
    bool is_spent; /* it asks for the gate no more */
};

/* ---- For a commit to the tree that has this queue, made by the request with this id ---- */

/* Comes before each attempt to commit. Returns 0 if that may go on. */
int gate_enter(struct cache *cache, struct inval_queue *invals, struct txn *txn, uint64_t id,
               struct gate_user *user);
/* The same for the present step of a view's own transaction, once that has made its changes. */
int gate_enter_step(struct cache *cache, struct inval_queue *invals, struct txn *txn, uint64_t id,
                    struct gate_user *user);
/* Whether the commit under way has the file's new bytes in the kernel's pages. */
bool gate_covers(const struct inval_queue *invals, uint64_t node);
void gate_note_installed(struct gate_user *user);
/* Comes after each of the request's attempts, however far it got. */
void gate_leave(uint64_t id, struct gate_user *user);
/* -E_WAIT until the kernel has the new sizes of an installed commit, and any repair. */
int gate_await(uint64_t id, struct gate_user *user);

/* ---- For the daemon's own writes ---- */

/* The file that this thread is appending to, or NULL. */
struct gated_file *gate_file_of(struct inval_queue *invals, pid_t thread);
/* 0 once the write may be answered, if the file has its bytes. */
int gate_hold_write(struct inval_queue *invals, struct gated_file *file, uint64_t offset,
                    uint64_t arrived_ns);

/* The engine has accepted that many more bytes of it. */
void gate_note_answered(struct gated_file *file, uint64_t bytes);

/* Takes in what the threads have done, and wakes the next in the queue. */
void gate_collect(struct cache *cache);

#endif
