#include "lib/encoding.h"

#include <string.h>

static bool op_changes(const struct lapsefs_op *op)
{
    return op->code != LAPSEFS_OP_READ && op->code != LAPSEFS_OP_COMPARE &&
           op->code != LAPSEFS_OP_EXISTS && op->code != LAPSEFS_OP_ABSENT;
}

static size_t data_size(const struct lapsefs_op *op)
{
    return op->code == LAPSEFS_OP_ADD ? sizeof(int64_t) : op->length;
}

static size_t string_size(const char *string)
{
    return string ? strlen(string) + 1 : 0;
}

static uint64_t payload_size(const struct lapsefs_op *op)
{
    return (uint64_t)data_size(op) + string_size(op->path) + string_size(op->target);
}

static uint64_t op_offset(size_t index)
{
    return sizeof(struct lapsefs_ioc_batch) + (uint64_t)index * sizeof(struct lapsefs_ioc_op);
}

static bool length_is_valid(const struct lapsefs_op *op)
{
    switch (op->code) {
    case LAPSEFS_OP_READ:
    case LAPSEFS_OP_COMPARE:
    case LAPSEFS_OP_WRITE:
    case LAPSEFS_OP_PUT:
    case LAPSEFS_OP_APPEND:
        return op->length <= SIZE_MAX / 2;
    case LAPSEFS_OP_ADD:
        return op->length == 0 || op->length == sizeof(int64_t);
    case LAPSEFS_OP_EXISTS:
    case LAPSEFS_OP_ABSENT:
    case LAPSEFS_OP_TRUNCATE: /* a size put in `length` by mistake must not empty the file */
    case LAPSEFS_OP_MKDIR:
    case LAPSEFS_OP_UNLINK:
    case LAPSEFS_OP_RMDIR:
    case LAPSEFS_OP_RENAME:
        return op->length == 0;
    }
    return false;
}

/* A PUT that was meant to write at an offset must not replace the whole file. */
static bool offset_is_valid(const struct lapsefs_op *op)
{
    return op->offset == 0 || op->code == LAPSEFS_OP_READ || op->code == LAPSEFS_OP_COMPARE ||
           op->code == LAPSEFS_OP_WRITE || op->code == LAPSEFS_OP_ADD ||
           op->code == LAPSEFS_OP_TRUNCATE;
}

static int check_op(const struct lapsefs_op *op, unsigned flags)
{
    if (!length_is_valid(op) || !offset_is_valid(op) || !op->path ||
        (data_size(op) > 0 && !op->data))
        return -EINVAL;
    if ((op->code == LAPSEFS_OP_RENAME) != (op->target != NULL))
        return -EINVAL;
    if ((op->flags & LAPSEFS_OPF_FETCH) && op->code != LAPSEFS_OP_ADD)
        return -EINVAL;
    if (op->reserved[0] | op->reserved[1] | op->reserved[2])
        return -EINVAL;
    return (flags & LAPSEFS_READ_ONLY) && op_changes(op) ? -EROFS : 0;
}

void encoding_cancel_all(struct lapsefs_op *ops, size_t count)
{
    for (size_t i = 0; i < count; i++)
        ops[i].result = -ECANCELED;
}

int encoding_measure(struct lapsefs_op *ops, size_t count, unsigned flags, struct measure *out)
{
    encoding_cancel_all(ops, count);
    if ((flags & ~HANDLE_FLAGS) || (uint32_t)count != count)
        return -EINVAL;

    *out = (struct measure){.size = op_offset(count)};
    for (size_t i = 0; i < count; i++) {
        struct lapsefs_op *op = &ops[i];
        int result = check_op(op, flags);
        if (result == 0 && __builtin_add_overflow(out->size, payload_size(op), &out->size))
            result = -ENOMEM;
        if (result < 0) {
            op->result = result;
            return result;
        }
        if (!out->first_change && op_changes(op))
            out->first_change = op;
    }
    return 0;
}

void encoding_flush(struct window *window)
{
    struct handle_chunk *chunk = window->chunk;
    chunk->header = (struct lapsefs_ioc_buffer){.offset = window->start, .length = window->used};
    window->error = handle_call(
        window->buffer_fd, LAPSEFS_IOC_BUFFER_PUT(sizeof(chunk->header) + window->used), chunk);
    window->start += window->used;
    window->used = 0;
}

/* Appends `length` bytes, which are zeros if `source` is NULL. */
static void window_put(struct window *window, const void *source, size_t length)
{
    for (size_t done = 0; done < length && window->error == 0;) {
        size_t room = window->capacity - window->used;
        size_t count = length - done < room ? length - done : room;
        if (source)
            memcpy(window->bytes + window->used, (const char *)source + done, count);
        else
            memset(window->bytes + window->used, 0, count);
        window->used += count;
        done += count;
        if (done < length)
            encoding_flush(window);
    }
}

/* Copies out bytes of the batch. What is fetched for them reaches no further than `limit`. */
static void window_get(struct window *window, uint64_t offset, void *destination, size_t length,
                       uint64_t limit)
{
    for (size_t done = 0; done < length && window->error == 0;) {
        uint64_t at = offset + done;
        if (at < window->start || at >= window->start + window->used) {
            window->error = handle_get(window->buffer_fd, window->chunk, at, limit - at);
            window->start = at;
            window->used = (size_t)window->chunk->header.length;
            continue;
        }
        size_t skip = (size_t)(at - window->start);
        size_t count = length - done < window->used - skip ? length - done : window->used - skip;
        memcpy((char *)destination + done, window->bytes + skip, count);
        done += count;
    }
}

void encoding_put(struct window *window, const struct lapsefs_op *ops, size_t count, unsigned flags)
{
    struct lapsefs_ioc_batch header = {.flags = flags, .count = (uint32_t)count};
    window_put(window, &header, sizeof(header));

    uint64_t at = op_offset(count);
    for (size_t i = 0; i < count; i++) {
        const struct lapsefs_op *op = &ops[i];
        uint64_t path_at = at + data_size(op);
        struct lapsefs_ioc_op encoded = {
            .code = op->code,
            .flags = op->flags & ~LAPSEFS_OPF_FETCH,
            .mode = op->mode,
            .path_at = path_at,
            .target_at = op->target ? path_at + string_size(op->path) : 0,
            .offset = op->offset,
            .data_at = data_size(op) > 0 ? at : 0,
            .length = data_size(op),
            .result = op->result,
        };
        window_put(window, &encoded, sizeof(encoded));
        at += payload_size(op);
    }
    for (size_t i = 0; i < count; i++) {
        const struct lapsefs_op *op = &ops[i];
        window_put(window, op->code == LAPSEFS_OP_READ ? NULL : op->data, data_size(op));
        window_put(window, op->path, string_size(op->path));
        window_put(window, op->target, string_size(op->target));
    }
}

/* A sum comes back only on success, so that a failed batch can be sent again as it is. */
static size_t returned_size(const struct lapsefs_op *op, bool succeeded)
{
    if (op->code == LAPSEFS_OP_READ && op->result > 0)
        return (uint64_t)op->result < op->length ? (size_t)op->result : op->length;
    return (op->flags & LAPSEFS_OPF_FETCH) && succeeded ? sizeof(int64_t) : 0;
}

void encoding_get(struct window *window, struct lapsefs_op *ops, size_t count, bool succeeded)
{
    uint64_t at = op_offset(count);
    window_get(window, offsetof(struct lapsefs_ioc_batch, commit), &window->commit,
               sizeof(window->commit), at);
    for (size_t i = 0; i < count; i++)
        window_get(window, op_offset(i) + offsetof(struct lapsefs_ioc_op, result), &ops[i].result,
                   sizeof(ops[i].result), at);

    for (size_t i = 0; i < count; i++) {
        window_get(window, at, ops[i].data, returned_size(&ops[i], succeeded), window->size);
        at += payload_size(&ops[i]);
    }
}
