/* The kernel's idea of a file's size, once a commit has changed the true one behind its back.
 *
 * 1. An append's offset is the kernel's size when the call began. So a write at a size that a
 *    commit has replaced may be an append. Such a size is "racing" until the queue has sent the
 *    notice for it, which ends by waiting for any write that is under way. It is "past" from then
 *    until a write has landed where the kernel put it: the kernel runs a file's writes one at a
 *    time, so none that began earlier can follow.
 * 2. Any answer with a larger size would expose the zeros that pad a cached last page. So until an
 *    append has been replayed (refresh.h), the size that the kernel has is held: answers repeat it.
 *
 * A node has this record from its first such commit, or its first append, until it is forgotten.
 */
#ifndef MOUNT_CACHE_SIZES_H
#define MOUNT_CACHE_SIZES_H

#include <stdbool.h>
#include <stdint.h>

struct inval_queue;

/* From `first` up to `end`. It may hold more than was added to it. */
struct size_range {
    uint64_t first;
    uint64_t end;
};

struct sizes {
    struct {
        struct size_range range;
        uint64_t ticket;
    } racing[2]; /* for the queue's running job and its next, by their tickets' parity */
    struct size_range past;
    bool still_races; /* writers could not be waited for, so `past` is racing for one more write */
    bool in_doubt;    /* a smaller size could not be put in place, so `past` never ends */

    uint64_t held;
    uint64_t held_for; /* the true size; any other ends the hold */
    uint64_t hold_ticket;

    uint64_t tail_ticket; /* until that is sent, the kernel may have a padded page */
    uint64_t pinned_ns;   /* when that page last could not be evicted */
    uint64_t looked_ns;   /* when someone last asked for the size or the last page */
};

enum size_age {
    SIZE_UNUSED, /* no append can come with this offset, unless it is the true size */
    SIZE_PAST,
    SIZE_RACING,
};

/* The kernel may have a size in that range until the notices queued so far have been sent. */
void sizes_note_lost(struct sizes *sizes, const struct inval_queue *invals,
                     struct size_range range);
enum size_age sizes_age(struct sizes *sizes, const struct inval_queue *invals, uint64_t size);
bool sizes_are_racing(struct sizes *sizes, const struct inval_queue *invals);
/* A write has been refused because it raced. */
void sizes_note_refusal(struct sizes *sizes);
/* A write has landed where the kernel put it. */
void sizes_confirm(struct sizes *sizes);

/* Holds the size until the notices queued so far have been sent. */
void sizes_hold(struct sizes *sizes, const struct inval_queue *invals, uint64_t before,
                uint64_t after);
/* The kernel's pages are true up to this size. */
void sizes_raise(struct sizes *sizes, uint64_t size);
void sizes_release(struct sizes *sizes);
/* What to answer with, for a file of this size. Accepts NULL. */
uint64_t sizes_shown(const struct sizes *sizes, const struct inval_queue *invals, uint64_t size);

static inline struct size_range size_range_of(uint64_t size)
{
    return (struct size_range){size, size + 1};
}

#endif
