#include "fs/stamps.h"

#include <errno.h>
#include <stdlib.h>

enum {
    /* Stamps that no inode has any longer are remembered for a while, since a copy may yet be
     * made of one. */
    RECENT_STAMPS = 32768,
};

/* An inode's times before the move. */
struct old_times {
    struct timespec mtime;
    struct timespec ctime;
    bool moved;
};

struct pass {
    const struct numbers *stamps;
    uint32_t
        *ranks; /* for each stamp: 0 if no inode has it, or else its place among those, from 1 */
    size_t inodes;
    struct stamps_move *move;
};

/* UINT64_MAX for a time that no clock shows. */
static uint64_t ns_of(struct timespec time)
{
    if ((uint64_t)time.tv_sec >= UINT64_MAX / NS_PER_S)
        return UINT64_MAX;
    return (uint64_t)time.tv_sec * NS_PER_S + (uint64_t)time.tv_nsec;
}

static struct timespec time_of(uint64_t ns)
{
    return (struct timespec){.tv_sec = (time_t)(ns / NS_PER_S), .tv_nsec = (long)(ns % NS_PER_S)};
}

/* Gives the place where the stamp is, or would go. */
static bool find(const struct numbers *stamps, struct timespec time, size_t *place)
{
    const uint64_t ns = ns_of(time);
    *place = 0;
    for (size_t end = stamps->count; *place < end;) {
        const size_t middle = *place + (end - *place) / 2;
        if (stamps->items[middle] < ns)
            *place = middle + 1;
        else
            end = middle;
    }
    return *place < stamps->count && stamps->items[*place] == ns;
}

void stamps_free(struct stamps *stamps)
{
    numbers_free(&stamps->times);
    numbers_free(&stamps->newly_changed);
}

bool stamps_include(const struct stamps *stamps, struct timespec time)
{
    size_t place;
    return find(&stamps->times, time, &place);
}

uint64_t stamps_latest(const struct stamps *stamps)
{
    return stamps->times.count > 0 ? stamps->times.items[stamps->times.count - 1] : 0;
}

static bool decode(const struct item *item, struct inode *inode)
{
    return key_kind(item->node.key) == KEY_INODE && inode_decode(item, inode);
}

static void mark(void *context, struct item *item)
{
    struct pass *pass = context;
    struct inode inode;
    size_t place;
    if (!decode(item, &inode))
        return;
    pass->inodes++;
    if (find(pass->stamps, inode.mtime, &place))
        pass->ranks[place] = 1;
}

/* Fills pass->ranks, which the caller frees. Returns how many stamps are in use. */
static int64_t rank(struct txn *txn, struct pass *pass)
{
    pass->ranks = calloc(pass->stamps->count + 1, sizeof(*pass->ranks));
    if (!pass->ranks)
        return -ENOMEM;
    txn_revise(txn, mark, pass);
    uint32_t used = 0;
    for (size_t i = 0; i < pass->stamps->count; i++) {
        if (pass->ranks[i] != 0)
            pass->ranks[i] = ++used;
    }
    return used;
}

/* Keeps the list in proportion to the writes, however often one file is written. */
static int prune(struct txn *txn, struct numbers *stamps)
{
    struct pass pass = {.stamps = stamps};
    if (stamps->count < 2 * (txn_write_count(txn) + RECENT_STAMPS))
        return 0;
    if (rank(txn, &pass) < 0)
        return -ENOMEM;
    size_t kept = 0;
    for (size_t i = 0; i < stamps->count; i++) {
        if (pass.ranks[i] != 0 || stamps->count - i <= RECENT_STAMPS)
            stamps->items[kept++] = stamps->items[i];
    }
    stamps->count = kept;
    free(pass.ranks);
    return 0;
}

static int insert(struct numbers *stamps, struct timespec time)
{
    size_t place;
    if (find(stamps, time, &place)) /* the end, unless the clock was set back */
        return 0;
    if (numbers_reserve(stamps, 1) < 0)
        return -ENOMEM;
    memmove(&stamps->items[place + 1], &stamps->items[place],
            (stamps->count - place) * sizeof(*stamps->items));
    stamps->items[place] = ns_of(time);
    stamps->count++;
    return 0;
}

/* A step has one time, so this comes before the step has replaced any stamp. Pruning thus spares
 * those that undoing the step would bring back. */
static int add(struct txn *txn, struct numbers *stamps, struct timespec now)
{
    return prune(txn, stamps) < 0 ? -ENOMEM : insert(stamps, now);
}

int stamps_inherit(struct txn *parent, struct stamps *stamps, const struct stamps_move *move)
{
    const struct numbers *kept = &move->stamps->times;
    int rc = prune(parent, &stamps->times);
    for (size_t i = 0; rc == 0 && move->keeps_mtimes && i < kept->count; i++)
        rc = insert(&stamps->times, time_of(kept->items[i]));
    for (uint64_t ns = move->first_ns; rc == 0 && !move->keeps_mtimes && ns <= move->last_ns;
         ns += STAMPS_APART_NS)
        rc = insert(&stamps->times, time_of(ns));
    return rc;
}

int stamps_note(const struct fs_call *call, const struct inode *before, const struct inode *after)
{
    struct txn *txn = call->txn;
    struct stamps *stamps = call->stamps;
    assert(!stamps == txn_is(txn, TXN_INSTANT | TXN_READ_ONLY));
    if (!stamps)
        return 0;
    if (before && !S_ISDIR(after->mode) &&
        !txn_has_written(txn, key_range_of(inode_key(after->ino))) &&
        numbers_append(&stamps->newly_changed, after->ino) < 0)
        return -ENOMEM;
    return inode_same_time(after->mtime, call->now) && !stamps_include(stamps, call->now)
               ? add(txn, &stamps->times, call->now)
               : 0;
}

static void advance(void *context, struct item *item)
{
    const struct pass *pass = context;
    struct stamps_move *move = pass->move;
    struct inode inode;
    size_t place = 0;
    if (!decode(item, &inode))
        return;
    const struct old_times old = {inode.mtime, inode.ctime,
                                  !move->keeps_mtimes && find(pass->stamps, inode.mtime, &place)};
    (void)buffer_append(&move->before, &old, sizeof(old));
    if (old.moved)
        inode.mtime = time_of(move->first_ns + (pass->ranks[place] - 1) * STAMPS_APART_NS);
    inode.ctime = time_of(move->last_ns);
    inode_encode(&inode, item->bytes);
}

static bool may_have_used_times(const struct txn *txn, const struct item *read,
                                const struct item *mine)
{
    struct inode before;
    struct inode after;
    if (key_kind(read->node.key) != KEY_INODE || !inode_decode(read, &before) ||
        !S_ISREG(before.mode))
        return false;
    if (mine != read)
        return !mine || (inode_decode(mine, &after) && after.links == 0 && before.links > 0);
    const struct key_range data = {key_make(before.ino, KEY_DATA, 0),
                                   key_make(before.ino, KEY_DATA, UINT64_MAX)};
    return before.size > 0 && !txn_has_read(txn, data);
}

int stamps_move(struct txn *txn, struct stamps_move *move)
{
    assert(!txn_is(txn, TXN_INSTANT) && move->stamps && move->first_ns > 0);
    const int valid = txn_validate_commutative(txn, may_have_used_times);
    if (valid < 0)
        return valid;
    struct pass pass = {.stamps = &move->stamps->times, .move = move};
    const int64_t used = rank(txn, &pass);
    move->before = (struct buffer){0};
    const int rc =
        used < 0 ? -ENOMEM : buffer_reserve(&move->before, pass.inodes * sizeof(struct old_times));
    if (rc == 0) {
        const uint64_t gaps = move->keeps_mtimes ? 0 : excess_u64((uint64_t)used, 1);
        move->last_ns = move->first_ns + gaps * STAMPS_APART_NS;
        txn_revise(txn, advance, &pass);
    }
    free(pass.ranks);
    return rc;
}

/* An mtime that was not moved is left alone: the attempt may have merged a later one into it. */
static void retreat(void *context, struct item *item)
{
    const struct old_times **next = context;
    struct inode inode;
    if (!decode(item, &inode))
        return;
    const struct old_times *old = (*next)++;
    if (old->moved)
        inode.mtime = old->mtime;
    inode.ctime = old->ctime;
    inode_encode(&inode, item->bytes);
}

void stamps_finish(struct txn *txn, struct stamps_move *move, bool undo)
{
    const struct old_times *next = BUFFER_ITEMS(&move->before, struct old_times);
    if (undo)
        txn_revise(txn, retreat, &next);
    buffer_free(&move->before);
}
