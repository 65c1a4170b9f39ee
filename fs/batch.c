#include "fs/batch.h"

#include "fs/access.h"
#include "fs/file.h"
#include "fs/path.h"
#include "lapsefs_ioctl.h"

#include <errno.h>
#include <stdio.h>

/* Operations may share data, but not so that a small batch makes boundless work. */
#define SHARED_BYTES_MAX (64 * MIB)

enum {
    KNOWN_FLAGS = LAPSEFS_READ_ONLY | LAPSEFS_LOCKING | LAPSEFS_NOSYNC | LAPSEFS_NOFOLLOW
};

struct operation {
    const struct fs_call *call;
    uint64_t root;
    struct shortcut shortcut;
    struct lapsefs_ioc_op op;
    const char *target;
    const uint8_t *data;
    uint8_t *data_out;
    struct resolved at;
    int64_t result;
};

static int open_existing(struct operation *o, uint32_t access)
{
    if (o->at.inode.ino == 0)
        return -ENOENT;
    if (!S_ISREG(o->at.inode.mode))
        return S_ISDIR(o->at.inode.mode) ? -EISDIR : -EINVAL;
    return access_check(o->call, &o->at.inode, access);
}

static int make(struct operation *o, uint32_t type, uint32_t usual_mode)
{
    const struct fs_identity *identity = o->call->identity;
    const int mask = o->op.mode == 0 && identity ? identity->umask(identity->context) : 0;
    if (mask < 0)
        return mask;
    const struct fs_new new = {type | (o->op.mode ? o->op.mode : usual_mode),
                               .umask = (uint32_t)mask};
    return fs_make(o->call, o->at.place, &new, &o->at.inode);
}

static int open_for_writing(struct operation *o, bool create, uint32_t access)
{
    if (o->at.inode.ino == 0 && create)
        return o->at.wants_dir ? -EISDIR : make(o, S_IFREG, 0666);
    return o->op.flags & LAPSEFS_OPF_NOREPLACE ? -EEXIST : open_existing(o, access | ACCESS_WRITE);
}

static int write_at(struct operation *o, uint64_t offset, const void *data)
{
    assert(S_ISREG(o->at.inode.mode));
    const int rc = o->op.length > 0 ? access_check_size(o->call, offset + o->op.length) : 0;
    o->result = (int64_t)o->op.length;
    return rc < 0 ? rc : fs_write(o->call, &o->at.inode, offset, data, o->op.length);
}

static int run_read(struct operation *o)
{
    uint64_t length = o->op.length;
    int rc = open_existing(o, ACCESS_READ);
    if (rc == 0)
        rc = fs_read(o->call, &o->at.inode, o->op.offset, o->data_out, &length);
    o->result = (int64_t)length;
    return rc;
}

static int run_compare(struct operation *o)
{
    int rc = open_existing(o, ACCESS_READ);
    for (uint64_t done = 0; rc == 0 && done < o->op.length; done += BLOCK_BYTES) {
        uint8_t held[BLOCK_BYTES];
        const uint64_t wanted = min_u64(o->op.length - done, BLOCK_BYTES);
        uint64_t length = wanted;
        rc = fs_read(o->call, &o->at.inode, o->op.offset + done, held, &length);
        if (rc == 0 && (length < wanted || memcmp(held, o->data + done, (size_t)length) != 0))
            rc = -ECANCELED;
    }
    return rc;
}

static int run_exists(struct operation *o)
{
    return (o->at.inode.ino != 0) == (o->op.code == LAPSEFS_OP_EXISTS) ? 0 : -ECANCELED;
}

static int run_write(struct operation *o)
{
    const int rc = open_for_writing(o, o->op.flags & LAPSEFS_OPF_CREATE, 0);
    if (rc < 0)
        return rc;
    return write_at(o, o->op.code == LAPSEFS_OP_APPEND ? o->at.inode.size : o->op.offset, o->data);
}

static int run_put(struct operation *o)
{
    const bool existed = o->at.inode.ino != 0;
    int rc = open_for_writing(o, true, 0);
    if (rc == 0 && existed)
        rc = fs_truncate(o->call, &o->at.inode, 0);
    return rc < 0 ? rc : write_at(o, 0, o->data);
}

static int run_add(struct operation *o)
{
    uint64_t little = 0;
    uint64_t length = sizeof(little);
    int rc = open_for_writing(o, o->op.flags & LAPSEFS_OPF_CREATE, ACCESS_READ);
    txn_read_for_update(o->call->txn);
    if (rc == 0)
        rc = fs_read(o->call, &o->at.inode, o->op.offset, &little, &length);
    if (rc < 0)
        return rc;
    int64_t sum;
    memcpy(&sum, o->data, sizeof(sum));
    if (__builtin_add_overflow(sum, (int64_t)le64toh(little), &sum))
        return -EOVERFLOW;
    memcpy(o->data_out, &sum, sizeof(sum));
    little = htole64((uint64_t)sum);
    return write_at(o, o->op.offset, &little);
}

static int run_truncate(struct operation *o)
{
    int rc = open_existing(o, ACCESS_WRITE);
    if (rc == 0 && o->op.offset > o->at.inode.size)
        rc = access_check_size(o->call, o->op.offset);
    return rc < 0 ? rc : fs_truncate(o->call, &o->at.inode, o->op.offset);
}

static int run_mkdir(struct operation *o)
{
    o->op.mode &= ~(uint32_t)(S_ISUID | S_ISGID);
    return o->at.inode.ino != 0 ? -EEXIST : make(o, S_IFDIR, 0777);
}

static int run_remove(struct operation *o)
{
    if (o->at.place.name.length == 0)
        return -EINVAL;
    return fs_remove(o->call, o->at.place, o->op.code == LAPSEFS_OP_RMDIR);
}

static int run_rename(struct operation *o)
{
    struct resolved to;
    const int rc = fs_resolve(o->call, o->root, o->target, false, &to);
    if (rc < 0)
        return rc;
    if (o->at.place.name.length == 0 || to.place.name.length == 0)
        return -EINVAL;
    if (to.wants_dir && o->at.inode.ino != 0 && !S_ISDIR(o->at.inode.mode))
        return -ENOTDIR;
    return fs_rename(o->call, o->at.place, to.place,
                     (o->op.flags & LAPSEFS_OPF_NOREPLACE ? RENAME_NOREPLACE : 0) |
                         (o->op.flags & LAPSEFS_OPF_EXCHANGE ? RENAME_EXCHANGE : 0));
}

static const struct kind {
    int (*run)(struct operation *o);
    bool changes;
    bool follows; /* a symbolic link at the end of its path */
    uint32_t flags;
} kinds[] = {
    [LAPSEFS_OP_READ] = {run_read, false, true, 0},
    [LAPSEFS_OP_COMPARE] = {run_compare, false, true, 0},
    [LAPSEFS_OP_EXISTS] = {run_exists, false, false, 0},
    [LAPSEFS_OP_ABSENT] = {run_exists, false, false, 0},
    [LAPSEFS_OP_WRITE] = {run_write, true, true, LAPSEFS_OPF_CREATE},
    [LAPSEFS_OP_PUT] = {run_put, true, true, LAPSEFS_OPF_NOREPLACE},
    [LAPSEFS_OP_APPEND] = {run_write, true, true, LAPSEFS_OPF_CREATE},
    [LAPSEFS_OP_ADD] = {run_add, true, true, LAPSEFS_OPF_CREATE},
    [LAPSEFS_OP_TRUNCATE] = {run_truncate, true, true, 0},
    [LAPSEFS_OP_MKDIR] = {run_mkdir, true, false, 0},
    [LAPSEFS_OP_UNLINK] = {run_remove, true, false, 0},
    [LAPSEFS_OP_RMDIR] = {run_remove, true, false, 0},
    [LAPSEFS_OP_RENAME] = {run_rename, true, false, LAPSEFS_OPF_NOREPLACE | LAPSEFS_OPF_EXCHANGE},
};

static size_t op_offset(uint32_t index)
{
    return sizeof(struct lapsefs_ioc_batch) + (size_t)index * sizeof(struct lapsefs_ioc_op);
}

static bool is_string(const struct batch *batch, uint64_t at)
{
    if (at < op_offset(batch->count) || at >= batch->size)
        return false;
    /* One that is too long is left for its operation to refuse, with ENAMETOOLONG. */
    const size_t room = batch->size - (size_t)at;
    return room > PATH_BYTES_MAX || memchr(batch->bytes + at, '\0', room);
}

static bool is_well_formed(const struct batch *batch, const struct lapsefs_ioc_op *op)
{
    if (op->code >= ARRAY_COUNT(kinds) || !kinds[op->code].run ||
        (op->flags & ~kinds[op->code].flags) || op->mode > 07777 || op->reserved != 0)
        return false;
    if (op->length > 0 && (op->data_at < op_offset(batch->count) || op->data_at > batch->size ||
                           op->length > batch->size - op->data_at))
        return false;
    return is_string(batch, op->path_at) && op->offset <= INT64_MAX &&
           (op->code != LAPSEFS_OP_RENAME || is_string(batch, op->target_at)) &&
           (op->code != LAPSEFS_OP_ADD || op->length == sizeof(int64_t));
}

int batch_parse(const uint8_t *bytes, size_t size, struct batch *batch)
{
    struct lapsefs_ioc_batch header;
    if (size < sizeof(header))
        return -EINVAL;
    memcpy(&header, bytes, sizeof(header));
    if ((header.flags & ~(uint32_t)KNOWN_FLAGS) || header.reserved != 0 ||
        header.count > (size - sizeof(header)) / sizeof(struct lapsefs_ioc_op))
        return -EINVAL;

    *batch = (struct batch){bytes, size, header.flags, header.count, false};
    uint64_t data_bytes = 0;
    for (uint32_t i = 0; i < batch->count; i++) {
        struct lapsefs_ioc_op op;
        memcpy(&op, bytes + op_offset(i), sizeof(op));
        if (!is_well_formed(batch, &op))
            return -EINVAL;
        data_bytes += op.length;
        batch->changes |= kinds[op.code].changes;
    }
    return data_bytes > size + SHARED_BYTES_MAX ? -EINVAL : 0;
}

static int run_one(struct operation *o, const struct batch *batch, uint8_t *reply)
{
    assert(o->op.code < ARRAY_COUNT(kinds) && kinds[o->op.code].run);
    assert(batch->changes || !kinds[o->op.code].changes);
    const struct lapsefs_ioc_op *op = &o->op;
    const struct kind *kind = &kinds[op->code];
    const size_t data_at = op->length > 0 ? (size_t)op->data_at : 0;
    o->data = batch->bytes + data_at;
    o->data_out = reply + data_at;
    o->target = op->code == LAPSEFS_OP_RENAME ? (const char *)batch->bytes + op->target_at : NULL;
    o->result = 0;
    if (kind->changes && (batch->flags & LAPSEFS_READ_ONLY))
        return -EROFS;

    const bool follows = kind->follows && !(op->flags & LAPSEFS_OPF_NOREPLACE);
    const char *path = (const char *)batch->bytes + op->path_at;
    const int rc = fs_resolve_next(o->call, o->root, &o->shortcut, path, follows, &o->at);
    if (op->code == LAPSEFS_OP_RENAME || op->code == LAPSEFS_OP_RMDIR)
        o->shortcut.prefix = NULL;
    if (kind->run == run_exists && (rc == -ENOENT || rc == -ENOTDIR))
        o->at.inode.ino = 0;
    else if (rc < 0)
        return rc;
    return kind->run(o);
}

int batch_run(const struct fs_call *call, uint64_t root, const struct batch *batch, uint8_t *reply)
{
    assert(call->txn && op_offset(batch->count) <= batch->size && reply != batch->bytes);
    struct fs_call own = *call;
    own.follows_no_links = batch->flags & LAPSEFS_NOFOLLOW;
    struct operation o;
    o.call = &own;
    o.root = root;
    o.shortcut.prefix = NULL;
    int outcome = 0;
    txn_read_scattered(call->txn);
    for (uint32_t i = 0; i < batch->count; i++) {
        memcpy(&o.op, batch->bytes + op_offset(i), sizeof(o.op));
        const int rc = run_one(&o, batch, reply);
        const int64_t result = rc == -E_WAIT ? 0 : rc < 0 ? result_errno(rc) : o.result;
        memcpy(reply + op_offset(i) + offsetof(struct lapsefs_ioc_op, result), &result,
               sizeof(result));
        if (outcome == 0)
            outcome = rc;
        /* After a wait the batch will be run again, and these results are thrown away. The later
         * operations still run, so that the segments they need are restored at the same time. */
        if (outcome < 0 && !(outcome == -E_WAIT && txn_look_ahead(call->txn)))
            break;
    }
    return outcome;
}
