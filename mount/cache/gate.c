#include "mount/cache/gate.h"

#include "fs/stream.h"
#include "mount/cache/coherence.h"
#include "mount/cache/refresh.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    GATE_FILES_MAX = 32, /* each takes a thread */
    VIEW_FILES_MAX = 4,  /* views are many, and must leave the real tree its threads */
    MISSES_MAX = 4
};

/* Of a longer append: over a page of any size. A notice raises the size further. */
#define HEAD_BYTES (128 * KIB)
#define HOLD_AT_MOST_NS (250 * NS_PER_MS)

struct gated_file {
    uint64_t node;
    uint64_t from;
    uint64_t to;
    uint8_t last_byte;
    uint64_t ticket;       /* of the job that writes */
    uint64_t raise_ticket; /* of the job that raises the size beyond that write */
    uint64_t write_bytes;
    uint64_t answered_bytes;
    bool is_held;
};

struct gate {
    struct cache *cache;
    struct inval_queue *invals; /* of its tree, which owns it */
    LIST_ENTRY(gate) link;      /* in the cache's busy gates, and it then holds the tree */
    bool is_listed;
    enum {
        GATE_FREE,
        GATE_CLOSING, /* the writes are arriving */
        GATE_PASSING, /* the attempt under way makes just those appends */
        GATE_PASSED,
        GATE_ABANDONED,
    } state;
    uint64_t owner; /* the id of the commit's request */
    uint64_t repair_ticket;
    bool is_awaited; /* by the owner's latest attempt */
    bool has_queue;
    uint32_t count;
    struct gated_file files[GATE_FILES_MAX];
};

/* The appends of one attempt. */
struct survey {
    struct cache *cache;
    struct inval_queue *invals;
    struct txn *txn;
    bool has_passed_over; /* a file that nobody appends to; the second pass takes those */
    bool is_second_pass;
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

/* A write keeps a last page that it only begins locked, and is not answered before the notice has
 * stored the file's last byte. So that byte must lie in a later page, wherever the write lands. */
static uint64_t bytes_to_write(uint64_t appended)
{
    return appended < HEAD_BYTES + (uint64_t)sysconf(_SC_PAGESIZE) ? appended : HEAD_BYTES;
}

static int add_file(struct survey *survey, uint64_t node, uint64_t from, struct inode *after)
{
    struct gated_file *file = &survey->files[survey->count++];
    *file = (struct gated_file){.node = node,
                                .from = from,
                                .to = after->size,
                                .write_bytes = bytes_to_write(after->size - from)};
    if (buffer_reserve(&survey->bytes, file->write_bytes) < 0)
        return -ENOMEM;
    uint8_t *bytes = survey->bytes.bytes + survey->bytes.size;
    survey->bytes.size += file->write_bytes;
    const int rc = read_new_bytes(survey->txn, after, from, bytes, file->write_bytes);
    return rc < 0 ? rc : read_new_bytes(survey->txn, after, file->to - 1, &file->last_byte, 1);
}

/* The node of the inode under this key, if a reader may hold its last page. Otherwise 0. Files
 * that system calls append to come first, since the gate may not have room for all.
 *
 * Most kernels read a page anew after a refused write, even a dirty one. So a file that gets stores
 * through a mapping is left out. */
static uint64_t followed_node(struct survey *survey, struct key key)
{
    const uint32_t most = survey->invals->tree ? VIEW_FILES_MAX : GATE_FILES_MAX;
    if (key_kind(key) != KEY_INODE || survey->count == most)
        return 0;
    const struct target target = {.tree = survey->invals->tree, .ino = key_object(key)};
    const uint64_t node = target.tree ? nodes_find(&survey->cache->nodes, &target) : target.ino;
    if (node == 0 || !inval_may_have_tail(survey->cache, survey->invals, node))
        return 0;
    const uint32_t flags = nodes_flags(&survey->cache->nodes, node);
    if (flags & NODE_WAS_STORED_TO)
        return 0;
    const bool is_second = !(flags & NODE_WAS_APPENDED);
    survey->has_passed_over |= is_second;
    return is_second == survey->is_second_pass ? node : 0;
}

static int survey_change(void *context, const struct txn_change *change)
{
    const uint64_t node = followed_node(context, change->key);
    struct inode before;
    struct inode after;
    if (node == 0 || !change->before || !change->after || !inode_decode(change->before, &before) ||
        !inode_decode(change->after, &after) || after.size <= before.size ||
        after.generation != before.generation)
        return 0;
    return add_file(context, node, before.size, &after);
}

static int survey_key(void *context, struct key key)
{
    struct survey *survey = context;
    struct txn_change change = {.key = key};
    if (followed_node(survey, key) == 0)
        return 0;
    int rc = txn_get_committed(survey->txn, key, &change.before);
    if (rc == 0)
        rc = txn_peek(survey->txn, key, &change.after);
    return rc < 0 ? rc : survey_change(survey, &change);
}

static int survey_once(struct survey *survey, bool of_step)
{
    return of_step ? txn_each_change(survey->txn, TXN_IN_STEP, survey_change, survey)
                   : txn_each_written(survey->txn, KEY_RANGE_ALL, survey_key, survey);
}

static int survey_all(struct survey *survey, bool of_step)
{
    const int rc = survey_once(survey, of_step);
    survey->is_second_pass = true;
    return rc == 0 && survey->has_passed_over ? survey_once(survey, of_step) : rc;
}

static const struct job *job_of(const struct gate *gate, uint64_t ticket)
{
    return inval_apart_job(gate->invals, ticket);
}

static int await_gate(const struct gate *gate)
{
    return wait_for(cache_waits(gate->cache), WAIT_KERNEL, wait_subject(&gate->state));
}

static void wake_users(const struct gate *gate)
{
    waits_wake(cache_waits(gate->cache), WAIT_KERNEL, wait_subject(&gate->state));
}

/* A refused write leaves its bytes in the kernel's pages. */
static void drop_from(struct gate *gate, const struct gated_file *file, bool has_grown)
{
    const struct inode_notice notice = {.node = file->node,
                                        .offset = (int64_t)file->from,
                                        .old_size = file->from,
                                        .evicts = true,
                                        .refresh = has_grown};
    (void)inval_drop_inode(gate->cache, gate->invals, notice);
    gate->repair_ticket = inval_flush(gate->cache, gate->invals);
}

static void abandon(struct gate *gate)
{
    assert(gate->state == GATE_CLOSING || gate->state == GATE_PASSING);
    gate->state = GATE_ABANDONED;
    wake_users(gate);
}

static void miss(struct gate *gate, struct gate_user *user)
{
    user->is_spent = ++user->misses >= MISSES_MAX;
    abandon(gate);
}

static bool holds_all(const struct gate *gate)
{
    for (uint32_t i = 0; i < gate->count; i++) {
        if (!gate->files[i].is_held)
            return false;
    }
    return true;
}

static bool holds_survey(const struct gate *gate, const struct survey *survey)
{
    const uint8_t *bytes = survey->bytes.bytes;
    for (uint32_t i = 0; i < survey->count && survey->count == gate->count; i++) {
        const struct gated_file *wanted = &survey->files[i];
        const struct gated_file *held = &gate->files[i];
        const struct job *job = job_of(gate, held->ticket);
        if (!job || wanted->node != held->node || wanted->from != held->from ||
            wanted->to != held->to || wanted->last_byte != held->last_byte ||
            memcmp(bytes, job->tails.bytes, wanted->write_bytes) != 0)
            return false;
        bytes += wanted->write_bytes;
    }
    return survey->count == gate->count;
}

/* The kernel appends at its own size, which is the true one once nothing races. */
static bool has_stale_size(struct gate *gate, const struct survey *survey)
{
    for (uint32_t i = 0; i < survey->count; i++) {
        struct sizes *sizes = nodes_sizes(&gate->cache->nodes, survey->files[i].node);
        if (sizes && sizes_are_racing(sizes, gate->invals))
            return true;
    }
    return false;
}

static int close_gate(struct gate *gate, const struct survey *survey, uint64_t id)
{
    const uint8_t *bytes = survey->bytes.bytes;
    if (!gate->is_listed) {
        LIST_INSERT_HEAD(&gate->cache->busy_gates, gate, link);
        view_tree_hold(gate->invals->tree);
    }
    gate->is_listed = true;
    gate->state = GATE_CLOSING;
    gate->owner = id;
    for (gate->count = 0; gate->count < survey->count; gate->count++) {
        struct gated_file *file = &gate->files[gate->count];
        *file = survey->files[gate->count];
        const int rc = inval_append_apart(gate->cache, gate->invals, file->node, bytes,
                                          (size_t)file->write_bytes, &file->ticket);
        if (rc < 0)
            return rc;
        bytes += file->write_bytes;
    }
    gate->is_awaited = true;
    return await_gate(gate);
}

static int enter(struct gate *gate, const struct survey *survey, uint64_t id,
                 struct gate_user *user)
{
    if (gate->state == GATE_CLOSING && gate->owner == id) {
        gate->is_awaited = !holds_all(gate);
        if (gate->is_awaited)
            return await_gate(gate);
        if (holds_survey(gate, survey))
            gate->state = GATE_PASSING;
        else
            miss(gate, user);
    }
    if (survey->count == 0 || user->is_spent)
        return 0;
    if (gate->state != GATE_FREE) {
        gate->has_queue = true;
        return wait_for(cache_waits(gate->cache), WAIT_KERNEL, wait_subject(&gate->has_queue));
    }
    if (has_stale_size(gate, survey))
        return wait_for(cache_waits(gate->cache), WAIT_KERNEL, wait_subject(gate->invals));
    user->is_spent = true;
    return close_gate(gate, survey, id);
}

static void survey_init(struct survey *survey, struct cache *cache, struct inval_queue *invals,
                        struct txn *txn)
{
    survey->cache = cache;
    survey->invals = invals;
    survey->txn = txn;
    survey->has_passed_over = survey->is_second_pass = false;
    survey->count = 0;
    survey->bytes = (struct buffer){0};
}

/* A tree has no gate until a commit needs one. */
static int enter_surveyed(struct survey *survey, int rc, uint64_t id, struct gate_user *user)
{
    struct inval_queue *invals = survey->invals;
    if (survey->count > 0 && !invals->gate && (invals->gate = malloc(sizeof(struct gate))))
        *invals->gate = (struct gate){.cache = survey->cache, .invals = invals};
    user->gate = invals->gate;
    if (rc == 0 && user->gate)
        rc = enter(user->gate, survey, id, user);
    buffer_free(&survey->bytes);
    return rc;
}

int gate_enter(struct cache *cache, struct inval_queue *invals, struct txn *txn, uint64_t id,
               struct gate_user *user)
{
    struct survey survey;
    survey_init(&survey, cache, invals, txn);
    const int rc = txn_error(txn) ? 0 : survey_all(&survey, false);
    if (survey.count > 0 && txn_is_outdated(txn))
        survey.count = 0; /* the bytes of a commit that will fail are not to be shown */
    return enter_surveyed(&survey, rc, id, user);
}

int gate_enter_step(struct cache *cache, struct inval_queue *invals, struct txn *txn, uint64_t id,
                    struct gate_user *user)
{
    struct survey survey;
    survey_init(&survey, cache, invals, txn);
    return enter_surveyed(&survey, survey_all(&survey, true), id, user);
}

bool gate_covers(const struct inval_queue *invals, uint64_t node)
{
    const struct gate *gate = invals->gate;
    for (uint32_t i = 0; gate && gate->state == GATE_PASSING && i < gate->count; i++) {
        if (gate->files[i].node == node)
            return true;
    }
    return false;
}

/* A stored byte that is alone in its page makes that page readable, so it is dropped again. */
static void raise_beyond_write(struct gate *gate, struct gated_file *file)
{
    const bool is_alone = file->to % (uint64_t)sysconf(_SC_PAGESIZE) == 1;
    const struct inode_notice notice = {.node = file->node,
                                        .offset = is_alone ? (int64_t)file->to - 1 : -1,
                                        .size = file->to,
                                        .last_byte = file->last_byte};
    if (inval_send_apart(gate->cache, gate->invals, &notice, &file->raise_ticket) < 0)
        drop_from(gate, file, true);
}

void gate_note_installed(struct gate_user *user)
{
    struct gate *gate = user->gate;
    user->is_installed = true;
    if (!gate || gate->state != GATE_PASSING)
        return;
    gate->state = GATE_PASSED;
    for (uint32_t i = 0; i < gate->count; i++) {
        if (gate->files[i].from + gate->files[i].write_bytes < gate->files[i].to)
            raise_beyond_write(gate, &gate->files[i]);
    }
    wake_users(gate);
}

void gate_leave(uint64_t id, struct gate_user *user)
{
    struct gate *gate = user->gate;
    if (!gate || gate->owner != id || (gate->state != GATE_CLOSING && gate->state != GATE_PASSING))
        return;
    if (!gate->is_awaited)
        miss(gate, user);
    gate->is_awaited = false;
}

int gate_await(uint64_t id, struct gate_user *user)
{
    const struct gate *gate = user->gate;
    if (!gate || !user->is_installed)
        return 0;
    if (gate->owner == id) {
        user->repair_ticket = gate->repair_ticket;
        if (gate->state != GATE_FREE)
            return await_gate(gate);
    }
    return inval_has_sent(gate->invals, user->repair_ticket)
               ? 0
               : wait_for(cache_waits(gate->cache), WAIT_KERNEL, wait_subject(gate->invals));
}

struct gated_file *gate_file_of(struct inval_queue *invals, pid_t thread)
{
    struct gate *gate = invals->gate;
    for (uint32_t i = 0; gate && i < gate->count; i++) {
        const struct job *job = job_of(gate, gate->files[i].ticket);
        if (job && atomic_load(&job->thread) == thread)
            return &gate->files[i];
    }
    return NULL;
}

int gate_hold_write(struct inval_queue *invals, struct gated_file *file, uint64_t offset,
                    uint64_t arrived_ns)
{
    struct gate *gate = invals->gate;
    if (!file->is_held) {
        file->is_held = true;
        file->to = offset + (file->to - file->from); /* a plain append may have come first */
        file->from = offset;
        if (holds_all(gate))
            wake_users(gate);
    }
    if (gate->state == GATE_CLOSING && cache_now_ns(gate->cache) < arrived_ns + HOLD_AT_MOST_NS) {
        (void)wait_until(cache_waits(gate->cache), arrived_ns + HOLD_AT_MOST_NS);
        return await_gate(gate);
    }
    if (gate->state == GATE_CLOSING)
        abandon(gate);
    if (job_of(gate, file->raise_ticket))
        return wait_for(cache_waits(gate->cache), WAIT_KERNEL, wait_subject(gate->invals));
    return gate->state == GATE_PASSED ? 0 : -E_BYTES_CHANGED;
}

void gate_note_answered(struct gated_file *file, uint64_t bytes)
{
    file->answered_bytes += bytes;
}

static void take_outcomes(struct gate *gate)
{
    uint32_t ended = 0;
    for (uint32_t i = 0; i < gate->count; i++)
        ended += !job_of(gate, gate->files[i].ticket);
    if (ended > 0 && gate->state == GATE_CLOSING) /* a file could not be opened */
        abandon(gate);
    if (ended < gate->count)
        return;
    for (uint32_t i = 0; i < gate->count; i++) {
        const struct gated_file *file = &gate->files[i];
        if (file->is_held && file->answered_bytes < file->write_bytes)
            drop_from(gate, file, gate->state == GATE_PASSED);
    }
    gate->state = GATE_FREE;
    gate->count = 0;
    wake_users(gate);
}

static void collect(struct gate *gate)
{
    if (gate->state != GATE_FREE)
        take_outcomes(gate);
    if (gate->state == GATE_FREE && gate->has_queue)
        gate->has_queue =
            waits_wake_first(cache_waits(gate->cache), WAIT_KERNEL, wait_subject(&gate->has_queue));
    if (gate->state != GATE_FREE || gate->has_queue)
        return;
    LIST_REMOVE(gate, link);
    gate->is_listed = false;
    view_tree_release(gate->invals->tree);
}

void gate_collect(struct cache *cache)
{
    struct gate *gate;
    struct gate *next;
    LIST_FOREACH_SAFE(gate, &cache->busy_gates, link, next)
        collect(gate);
}
