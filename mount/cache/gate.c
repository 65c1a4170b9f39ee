#include "mount/cache/gate.h"

#include "fs/stream.h"
#include "mount/cache/coherence.h"
#include "mount/cache/refresh.h"

#include <errno.h>
#include <stdatomic.h>
#include <unistd.h>

enum {
    MISSES_MAX = 4
};

#define WRITE_BYTES_MAX                                                      \
    (128 * KIB) /* over a page of any size; a notice raises the size further \
                 */
#define HOLD_AT_MOST_NS (250 * NS_PER_MS)

/* The appends of one attempt. */
struct survey {
    struct cache *cache;
    struct txn *txn;
    uint32_t count;
    struct gated_file files[GATE_FILES_MAX];
    struct buffer bytes; /* of each file's write in turn */
};

/* Beyond the old size, a block that the transaction has not written holds zeros. */
static int read_new_bytes(struct txn *txn, struct inode *inode, uint64_t offset, uint8_t *bytes,
                          size_t count)
{
    const struct key first = stream_of_data(&(struct fs_call){.txn = txn}, inode).base;
    memset(bytes, 0, count);
    for (uint64_t block = offset / BLOCK_BYTES; block * BLOCK_BYTES < offset + count; block++) {
        const struct key key = {first.hi, first.lo + block};
        const struct item *item = NULL;
        const int rc = txn_has_written(txn, key_range_of(key)) ? txn_peek(txn, key, &item) : 0;
        if (rc < 0)
            return rc;
        refresh_copy_overlap(item, block * BLOCK_BYTES, bytes, offset, count);
    }
    return 0;
}

static int add_file(struct survey *survey, uint64_t from, struct inode *after)
{
    struct gated_file *file = &survey->files[survey->count++];
    *file = (struct gated_file){.node = after->ino,
                                .from = from,
                                .to = after->size,
                                .write_bytes = min_u64(after->size - from, WRITE_BYTES_MAX)};
    if (buffer_reserve(&survey->bytes, file->write_bytes) < 0)
        return -ENOMEM;
    uint8_t *bytes = survey->bytes.bytes + survey->bytes.size;
    survey->bytes.size += file->write_bytes;
    const int rc = read_new_bytes(survey->txn, after, from, bytes, file->write_bytes);
    return rc < 0 ? rc : read_new_bytes(survey->txn, after, file->to - 1, &file->last_byte, 1);
}

static int survey_key(void *context, struct key key)
{
    struct survey *survey = context;
    if (key_kind(key) != KEY_INODE || survey->count == GATE_FILES_MAX ||
        !inval_may_have_tail(survey->cache, &survey->cache->invals, key_object(key)))
        return 0;
    const struct item *item;
    struct inode before;
    struct inode after;
    int rc = txn_get_committed(survey->txn, key, &item);
    if (rc < 0 || !item || !inode_decode(item, &before))
        return rc;
    rc = txn_peek(survey->txn, key, &item);
    if (rc < 0 || !item || !inode_decode(item, &after) || after.size <= before.size ||
        after.generation != before.generation)
        return rc;
    return add_file(survey, before.size, &after);
}

static const struct job *job_of(const struct cache *cache, uint64_t ticket)
{
    return inval_apart_job(&cache->invals, ticket);
}

static int await_gate(const struct cache *cache)
{
    return wait_for(cache_waits(cache), WAIT_KERNEL, wait_subject(&cache->gate.state));
}

static void wake_users(const struct cache *cache)
{
    waits_wake(cache_waits(cache), WAIT_KERNEL, wait_subject(&cache->gate.state));
}

/* A refused write leaves its bytes in the kernel's pages. */
static void drop_from(struct cache *cache, const struct gated_file *file, bool has_grown)
{
    const struct inode_notice notice = {.node = file->node,
                                        .offset = (int64_t)file->from,
                                        .old_size = file->from,
                                        .evicts = true,
                                        .refresh = has_grown};
    (void)inval_drop_inode(cache, &cache->invals, notice);
    cache->gate.repair_ticket = inval_flush(cache, &cache->invals);
}

static void abandon(struct cache *cache)
{
    assert(cache->gate.state == GATE_CLOSING || cache->gate.state == GATE_PASSING);
    cache->gate.state = GATE_ABANDONED;
    wake_users(cache);
}

static void miss(struct cache *cache, struct gate_user *user)
{
    user->is_spent = ++user->misses >= MISSES_MAX;
    abandon(cache);
}

static bool holds_all(const struct gate *gate)
{
    for (uint32_t i = 0; i < gate->count; i++) {
        if (!gate->files[i].is_held)
            return false;
    }
    return true;
}

static bool holds_survey(const struct cache *cache, const struct survey *survey)
{
    const uint8_t *bytes = survey->bytes.bytes;
    for (uint32_t i = 0; i < survey->count && survey->count == cache->gate.count; i++) {
        const struct gated_file *wanted = &survey->files[i];
        const struct gated_file *held = &cache->gate.files[i];
        const struct job *job = job_of(cache, held->ticket);
        if (!job || wanted->node != held->node || wanted->from != held->from ||
            wanted->to != held->to || wanted->last_byte != held->last_byte ||
            memcmp(bytes, job->tails.bytes, wanted->write_bytes) != 0)
            return false;
        bytes += wanted->write_bytes;
    }
    return survey->count == cache->gate.count;
}

/* The kernel appends at its own size, which is the true one once nothing races. */
static bool has_stale_size(struct cache *cache, const struct survey *survey)
{
    for (uint32_t i = 0; i < survey->count; i++) {
        struct sizes *sizes = nodes_sizes(&cache->nodes, survey->files[i].node);
        if (sizes && sizes_are_racing(sizes, &cache->invals))
            return true;
    }
    return false;
}

static int close_gate(struct cache *cache, const struct survey *survey, uint64_t id)
{
    struct gate *gate = &cache->gate;
    const uint8_t *bytes = survey->bytes.bytes;
    gate->state = GATE_CLOSING;
    gate->owner = id;
    for (gate->count = 0; gate->count < survey->count; gate->count++) {
        struct gated_file *file = &gate->files[gate->count];
        *file = survey->files[gate->count];
        const int rc =
            inval_append_apart(cache, file->node, bytes, (size_t)file->write_bytes, &file->ticket);
        if (rc < 0)
            return rc;
        bytes += file->write_bytes;
    }
    gate->is_awaited = true;
    return await_gate(cache);
}

static int enter(struct cache *cache, const struct survey *survey, uint64_t id,
                 struct gate_user *user)
{
    struct gate *gate = &cache->gate;
    if (gate->state == GATE_CLOSING && gate->owner == id) {
        gate->is_awaited = !holds_all(gate);
        if (gate->is_awaited)
            return await_gate(cache);
        if (holds_survey(cache, survey))
            gate->state = GATE_PASSING;
        else
            miss(cache, user);
    }
    if (survey->count == 0 || user->is_spent)
        return 0;
    if (gate->state != GATE_FREE) {
        gate->has_queue = true;
        return wait_for(cache_waits(cache), WAIT_KERNEL, wait_subject(&gate->has_queue));
    }
    if (has_stale_size(cache, survey))
        return wait_for(cache_waits(cache), WAIT_KERNEL, wait_subject(&cache->invals));
    user->is_spent = true;
    return close_gate(cache, survey, id);
}

int gate_enter(struct cache *cache, struct txn *txn, uint64_t id, struct gate_user *user)
{
    struct survey survey;
    survey.cache = cache;
    survey.txn = txn;
    survey.count = 0;
    survey.bytes = (struct buffer){0};
    int rc = txn_error(txn) ? 0 : txn_each_written(txn, KEY_RANGE_ALL, survey_key, &survey);
    if (survey.count > 0 && txn_is_outdated(txn))
        survey.count = 0; /* the bytes of a commit that will fail are not to be shown */
    if (rc == 0)
        rc = enter(cache, &survey, id, user);
    buffer_free(&survey.bytes);
    return rc;
}

bool gate_covers(const struct gate *gate, uint64_t node)
{
    for (uint32_t i = 0; gate->state == GATE_PASSING && i < gate->count; i++) {
        if (gate->files[i].node == node)
            return true;
    }
    return false;
}

/* A stored byte that is alone in its page makes that page readable, so it is dropped again. */
static void raise_beyond_write(struct cache *cache, struct gated_file *file)
{
    const bool is_alone = file->to % (uint64_t)sysconf(_SC_PAGESIZE) == 1;
    const struct inode_notice notice = {.node = file->node,
                                        .offset = is_alone ? (int64_t)file->to - 1 : -1,
                                        .size = file->to,
                                        .last_byte = file->last_byte};
    if (inval_send_apart(cache, &cache->invals, &notice, &file->raise_ticket) < 0)
        drop_from(cache, file, true);
}

void gate_note_installed(struct cache *cache)
{
    struct gate *gate = &cache->gate;
    if (gate->state != GATE_PASSING)
        return;
    gate->state = GATE_PASSED;
    for (uint32_t i = 0; i < gate->count; i++) {
        if (gate->files[i].from + gate->files[i].write_bytes < gate->files[i].to)
            raise_beyond_write(cache, &gate->files[i]);
    }
    wake_users(cache);
}

void gate_leave(struct cache *cache, uint64_t id, struct gate_user *user)
{
    struct gate *gate = &cache->gate;
    if (gate->owner != id || (gate->state != GATE_CLOSING && gate->state != GATE_PASSING))
        return;
    if (!gate->is_awaited)
        miss(cache, user);
    gate->is_awaited = false;
}

int gate_await(struct cache *cache, uint64_t id, uint64_t *ticket)
{
    if (cache->gate.owner != id)
        return 0;
    *ticket = max_u64(*ticket, cache->gate.repair_ticket);
    return cache->gate.state == GATE_FREE ? 0 : await_gate(cache);
}

struct gated_file *gate_file_of(struct cache *cache, pid_t thread)
{
    for (uint32_t i = 0; i < cache->gate.count; i++) {
        const struct job *job = job_of(cache, cache->gate.files[i].ticket);
        if (job && atomic_load(&job->thread) == thread)
            return &cache->gate.files[i];
    }
    return NULL;
}

int gate_hold_write(struct cache *cache, struct gated_file *file, uint64_t offset,
                    uint64_t arrived_ns)
{
    struct gate *gate = &cache->gate;
    if (!file->is_held) {
        file->is_held = true;
        file->to = offset + (file->to - file->from); /* a plain append may have come first */
        file->from = offset;
        if (holds_all(gate))
            wake_users(cache);
    }
    if (gate->state == GATE_CLOSING && cache_now_ns(cache) < arrived_ns + HOLD_AT_MOST_NS) {
        (void)wait_until(cache_waits(cache), arrived_ns + HOLD_AT_MOST_NS);
        return await_gate(cache);
    }
    if (gate->state == GATE_CLOSING)
        abandon(cache);
    if (job_of(cache, file->raise_ticket))
        return wait_for(cache_waits(cache), WAIT_KERNEL, wait_subject(&cache->invals));
    return gate->state == GATE_PASSED ? 0 : -E_BYTES_CHANGED;
}

void gate_note_answered(struct gated_file *file, uint64_t bytes)
{
    file->answered_bytes += bytes;
}

static void take_outcomes(struct cache *cache)
{
    struct gate *gate = &cache->gate;
    uint32_t ended = 0;
    for (uint32_t i = 0; i < gate->count; i++)
        ended += !job_of(cache, gate->files[i].ticket);
    if (ended > 0 && gate->state == GATE_CLOSING) /* a file could not be opened */
        abandon(cache);
    if (ended < gate->count)
        return;
    for (uint32_t i = 0; i < gate->count; i++) {
        const struct gated_file *file = &gate->files[i];
        if (file->is_held && file->answered_bytes < file->write_bytes)
            drop_from(cache, file, gate->state == GATE_PASSED);
    }
    gate->state = GATE_FREE;
    gate->count = 0;
    wake_users(cache);
}

void gate_collect(struct cache *cache)
{
    struct gate *gate = &cache->gate;
    if (gate->state != GATE_FREE)
        take_outcomes(cache);
    if (gate->state == GATE_FREE && gate->has_queue)
        gate->has_queue =
            waits_wake_first(cache_waits(cache), WAIT_KERNEL, wait_subject(&gate->has_queue));
}
