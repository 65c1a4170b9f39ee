#include "store/history.h"

#include <errno.h>
#include <stdlib.h>

/* What a key held until commit `until` replaced it. */
struct version {
    struct version *older;
    uint64_t until;
    struct item *item;
};

struct past {
    struct keymap_node node;
    TAILQ_ENTRY(past) link;
    uint64_t changed_seq;
    uint64_t conflict_seq;
    uint64_t plain_seq;
    struct version *newest;
};

static struct past *past_of(struct keymap_node *node)
{
    return CONTAINER_OF(node, struct past, node);
}

void history_init(struct history *history, uint64_t *memory_total)
{
    *history = (struct history){.memory = 0};
    history->memory_total = memory_total;
    TAILQ_INIT(&history->by_change);
    TAILQ_INIT(&history->snapshots);
}

static void account(struct history *history, int64_t bytes)
{
    history->memory += (uint64_t)bytes;
    if (history->memory_total)
        *history->memory_total += (uint64_t)bytes;
}

static void drop_version(struct history *history, struct version **link)
{
    struct version *version = *link;
    *link = version->older;
    account(history, -(int64_t)(sizeof(*version) + item_memory(version->item)));
    free(version->item);
    free(version);
}

static void forget_unseen(struct history *history)
{
    const struct snapshot *oldest = TAILQ_FIRST(&history->snapshots);
    struct past *past;
    struct past *next;
    TAILQ_FOREACH_SAFE(past, &history->by_change, link, next) {
        if (oldest && past->changed_seq > oldest->seq)
            break;
        while (past->newest)
            drop_version(history, &past->newest);
        TAILQ_REMOVE(&history->by_change, past, link);
        keymap_remove(&history->pasts, &past->node);
        account(history, -(int64_t)sizeof(*past));
        free(past);
    }
}

void history_close(struct history *history, struct snapshot *snapshot)
{
    if (!snapshot->open)
        return;
    snapshot->open = false;
    TAILQ_REMOVE(&history->snapshots, snapshot, link);
    forget_unseen(history);
}

void history_open(struct history *history, struct snapshot *snapshot, uint64_t seq)
{
    assert(TAILQ_EMPTY(&history->snapshots) ||
           TAILQ_LAST(&history->snapshots, snapshot_list)->seq <= seq);
    history_close(history, snapshot);
    snapshot->seq = seq;
    snapshot->open = true;
    TAILQ_INSERT_TAIL(&history->snapshots, snapshot, link);
}

void history_open_beside(struct history *history, struct snapshot *snapshot, struct snapshot *other)
{
    assert(other->open && other != snapshot);
    history_close(history, snapshot);
    snapshot->seq = other->seq;
    snapshot->open = true;
    TAILQ_INSERT_AFTER(&history->snapshots, other, snapshot, link);
}

bool history_find(const struct history *history, struct key key, uint64_t seq,
                  const struct item **item)
{
    const struct past *past = past_of(keymap_find(&history->pasts, key));
    const struct version *version = past ? past->newest : NULL;
    if (!version || version->until <= seq)
        return false;
    while (version->older && version->older->until > seq)
        version = version->older;
    *item = version->item;
    return true;
}

void history_revise(struct history *history, struct key key,
                    void (*revise)(void *context, struct item *version), void *context)
{
    const struct past *past = past_of(keymap_find(&history->pasts, key));
    for (struct version *version = past ? past->newest : NULL; version; version = version->older) {
        if (version->item)
            revise(context, version->item);
    }
}

bool history_first_in(const struct history *history, struct key_range range, struct key *key)
{
    const struct keymap_node *node = keymap_first_in(&history->pasts, range);
    if (node)
        *key = node->key;
    return node != NULL;
}

bool history_conflict(const struct history *history, struct key_range range, uint64_t seq,
                      struct key *key)
{
    struct keymap_node *node = keymap_seek(&history->pasts, range.first);
    for (; node && !key_less(range.last, node->key); node = keymap_next(node)) {
        if (past_of(node)->conflict_seq > seq) {
            *key = node->key;
            return true;
        }
    }
    return false;
}

int history_each_since(const struct history *history, uint64_t seq,
                       int (*visit)(void *context, struct key key, uint32_t traits), void *context)
{
    int rc = 0;
    for (const struct past *past = TAILQ_LAST(&history->by_change, past_list);
         rc == 0 && past && past->changed_seq > seq; past = TAILQ_PREV(past, past_list, link))
        rc = visit(context, past->node.key,
                   (past->conflict_seq > seq ? HISTORY_CONFLICTS : 0) |
                       (past->plain_seq > seq ? HISTORY_PLAIN : 0));
    return rc;
}

static const struct snapshot *newest_other(const struct history *history,
                                           const struct snapshot *own)
{
    const struct snapshot *newest = TAILQ_LAST(&history->snapshots, snapshot_list);
    return newest && newest == own ? TAILQ_PREV(newest, snapshot_list, link) : newest;
}

bool history_is_kept(const struct history *history, const struct snapshot *own)
{
    return newest_other(history, own) != NULL;
}

bool history_wants(const struct history *history, struct key key, const struct snapshot *own)
{
    const struct snapshot *newest = newest_other(history, own);
    const struct item *item;
    return newest && !history_find(history, key, newest->seq, &item);
}

int history_reserve(struct history_room *room)
{
    *room = (struct history_room){malloc(sizeof(struct past)), malloc(sizeof(struct version))};
    if (room->past && room->version)
        return 0;
    history_unreserve(room);
    return -ENOMEM;
}

void history_unreserve(struct history_room *room)
{
    free(room->past);
    free(room->version);
    *room = (struct history_room){NULL, NULL};
}

/* A version serves the snapshots from the end of the one before it to its own end. */
static void drop_unseen_versions(struct history *history, struct past *past)
{
    const struct snapshot *snapshot = TAILQ_LAST(&history->snapshots, snapshot_list);
    for (struct version **link = &past->newest; *link;) {
        const struct version *version = *link;
        while (snapshot && snapshot->seq >= version->until)
            snapshot = TAILQ_PREV(snapshot, snapshot_list, link);
        if (snapshot && (!version->older || snapshot->seq >= version->older->until))
            link = &(*link)->older;
        else
            drop_version(history, link);
    }
}

void history_record(struct history *history, struct key key, struct item *old, uint64_t seq,
                    uint32_t traits, struct history_room *room)
{
    assert(room->past && room->version && !TAILQ_EMPTY(&history->snapshots));
    assert(!old || key_equal(old->node.key, key));
    struct past *past = past_of(keymap_find(&history->pasts, key));
    if (past) {
        TAILQ_REMOVE(&history->by_change, past, link);
    } else {
        past = room->past;
        room->past = NULL;
        *past = (struct past){.node.key = key};
        keymap_insert(&history->pasts, &past->node);
        account(history, (int64_t)sizeof(*past));
    }
    TAILQ_INSERT_TAIL(&history->by_change, past, link);
    past->changed_seq = seq;
    if (traits & HISTORY_CONFLICTS)
        past->conflict_seq = seq;
    if (traits & HISTORY_PLAIN)
        past->plain_seq = seq;

    *room->version = (struct version){past->newest, seq, old};
    past->newest = room->version;
    room->version = NULL;
    account(history, (int64_t)(sizeof(struct version) + item_memory(old)));
    drop_unseen_versions(history, past);
    history_unreserve(room);
}

static uint64_t check_past(const struct past *past)
{
    uint64_t memory = sizeof(*past);
    uint64_t until = past->changed_seq + 1;
    assert(past->conflict_seq <= past->changed_seq && past->plain_seq <= past->changed_seq);
    for (const struct version *version = past->newest; version; version = version->older) {
        assert(version->until < until);
        assert(!version->item || key_equal(version->item->node.key, past->node.key));
        until = version->until;
        memory += sizeof(*version) + item_memory(version->item);
    }
    return memory;
}

void history_check(const struct history *history, uint64_t seq)
{
    uint64_t least = 0;
    const struct snapshot *snapshot;
    TAILQ_FOREACH(snapshot, &history->snapshots, link) {
        assert(snapshot->open && snapshot->seq >= least && snapshot->seq <= seq);
        least = snapshot->seq;
    }
    const struct snapshot *oldest = TAILQ_FIRST(&history->snapshots);
    uint64_t memory = 0;
    least = oldest ? oldest->seq + 1 : UINT64_MAX;
    const struct past *past;
    TAILQ_FOREACH(past, &history->by_change, link) {
        assert(past->changed_seq >= least && past->changed_seq <= seq);
        least = past->changed_seq;
        memory += check_past(past);
    }
    assert(memory == history->memory);
}
