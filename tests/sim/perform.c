#include "tests/sim/perform.h"

#include "fs/batch.h"
#include "fs/file.h"
#include "fs/op.h"
#include "fs/path.h"
#include "tests/sim/heap.h"
#include "tests/sim/verdict.h"

#include <errno.h>
#include <sys/stat.h>

enum {
    PATH_BYTES = 2 + OP_DEPTH_MAX * OP_NAME_BYTES,
    LISTED_AT_ONCE = 7
};

static struct lapsefs_ioc_op *ops_of(void *batch)
{
    return (struct lapsefs_ioc_op *)((struct lapsefs_ioc_batch *)batch + 1);
}

static uint8_t *encode_batch(const struct script *script, size_t *size)
{
    *size = sizeof(struct lapsefs_ioc_batch) + script->count * sizeof(struct lapsefs_ioc_op);
    size_t room = *size;
    for (uint32_t i = 0; i < script->count; i++)
        room += 2 * (size_t)PATH_BYTES + script->ops[i].length;
    uint8_t *bytes = sim_reallocate(NULL, room);
    memcpy(bytes, &(struct lapsefs_ioc_batch){.count = script->count},
           sizeof(struct lapsefs_ioc_batch));
    for (uint32_t i = 0; i < script->count; i++) {
        const struct op *op = &script->ops[i];
        struct lapsefs_ioc_op *out = &ops_of(bytes)[i];
        *out = (struct lapsefs_ioc_op){
            .code = op->code, .flags = op->flags, .offset = op->offset, .length = op->length};
        out->path_at = *size;
        out->target_at = out->path_at + op_path_text(&op->path, (char *)bytes + out->path_at) + 1;
        out->data_at =
            out->target_at + op_path_text(&op->target, (char *)bytes + out->target_at) + 1;
        op_fill(op, bytes + out->data_at);
        *size = out->data_at + op->length;
    }
    return bytes;
}

static int run_batch(const struct fs_call *call, const struct script *script,
                     struct outcome *outcome)
{
    size_t size;
    uint8_t *bytes = encode_batch(script, &size);
    uint8_t *reply = heap_copy(bytes, size);
    struct batch batch;
    REQUIRE(batch_parse(bytes, size, &batch) == 0, "a well-formed batch was refused");
    const int rc = batch_run(call, INODE_ROOT, &batch, reply);
    for (uint32_t i = 0; rc != -E_WAIT && i < script->count; i++) {
        const struct lapsefs_ioc_op *op = &ops_of(reply)[i];
        if (op->result < 0) {
            outcome->digest = i;
            break;
        }
        if (op->code == LAPSEFS_OP_READ || op->code == LAPSEFS_OP_ADD)
            outcome_add_bytes(outcome, reply + op->data_at, (uint64_t)op->result);
    }
    sim_free(reply);
    sim_free(bytes);
    return rc;
}

static int resolve(const struct fs_call *call, const struct op_path *path, struct resolved *at)
{
    char text[PATH_BYTES];
    op_path_text(path, text);
    return fs_resolve(call, INODE_ROOT, text, false, at);
}

struct listing {
    uint64_t digest;
    uint64_t place;
    uint32_t room;
};

static bool list_entry(void *context, const struct dir_entry *entry, uint64_t next)
{
    struct listing *listing = context;
    if (listing->room == 0)
        return false;
    if (entry->name.bytes[0] != '.')
        listing->digest +=
            outcome_of_entry(op_name_number(entry->name.bytes, entry->name.length), entry->type);
    listing->room--;
    listing->place = next;
    return true;
}

static int list(const struct fs_call *call, const struct inode *dir, struct outcome *outcome)
{
    struct listing listing = {.room = 0};
    int rc = 0;
    while (rc == 0 && listing.room == 0) {
        listing.room = LISTED_AT_ONCE;
        rc = fs_list(call, dir, listing.place, list_entry, &listing);
    }
    outcome_add(outcome, listing.digest);
    return rc;
}

static int perform(const struct fs_call *call, const struct inode *inode, struct outcome *outcome,
                   struct fs_op op)
{
    struct fs_answer answer = {.result = 0};
    op.ino = inode->ino;
    const int rc = fs_perform(call, &op, &answer);
    if (op.code == FS_READ || op.code == FS_GET_XATTR)
        outcome_add_bytes(outcome, answer.bytes.bytes, answer.bytes.size);
    buffer_free(&answer.bytes);
    return rc;
}

static int run_on_file(const struct fs_call *call, const struct op *op, struct inode *inode,
                       const uint8_t *data, struct outcome *outcome)
{
    uint64_t value = op->offset;
    int rc = S_ISDIR(inode->mode) ? -EISDIR : 0;
    if (rc < 0)
        return rc;
    switch (op->code) {
    case LAPSEFS_OP_READ:
        return perform(call, inode, outcome,
                       (struct fs_op){FS_READ, .size = op->length, .offset = op->offset});
    case LAPSEFS_OP_WRITE:
        return perform(
            call, inode, outcome,
            (struct fs_op){FS_WRITE, .data = data, .size = op->length, .offset = op->offset});
    case LAPSEFS_OP_TRUNCATE:
        return perform(
            call, inode, outcome,
            (struct fs_op){FS_SET_ATTRIBUTES, .flags = FS_SET_SIZE, .attributes.size = op->offset});
    case OP_ALLOCATE:
        return perform(call, inode, outcome,
                       (struct fs_op){FS_ALLOCATE, .mode = op->flags, .offset = op->offset,
                                      .length = op->length});
    case OP_SEEK:
        rc = fs_seek(call, inode, op->flags, &value);
        outcome_add(outcome, value);
        return rc;
    default:
        outcome->opened.ino = inode->ino;
        return 0;
    }
}

static int set_acl(const struct fs_call *call, const struct op *op, const struct inode *inode,
                   struct outcome *outcome)
{
    uint8_t acl[OP_ACL_BYTES];
    op_fill_acl(op->flags, acl);
    return perform(call, inode, outcome,
                   (struct fs_op){op->flags ? FS_SET_XATTR : FS_REMOVE_XATTR,
                                  .name = op_acl_names[op->offset], .data = acl,
                                  .size = sizeof(acl)});
}

static int run_on_inode(const struct fs_call *call, const struct op *op, struct inode *inode,
                        const uint8_t *data, struct outcome *outcome)
{
    struct resolved to;
    int rc;
    switch (op->code) {
    case OP_LINK:
        rc = resolve(call, &op->target, &to);
        return rc < 0 ? rc : fs_link(call, to.place, inode, false);
    case OP_LIST:
        return list(call, inode, outcome);
    case OP_STAT:
        outcome_add(outcome, (uint64_t)inode->uid << 32 | inode->mode);
        outcome_add(outcome, S_ISDIR(inode->mode) ? 0 : inode->size << 8 | inode->links);
        return 0;
    case OP_SET_ATTRIBUTES:
        return perform(
            call, inode, outcome,
            (struct fs_op){FS_SET_ATTRIBUTES, .flags = FS_SET_MODE | FS_SET_UID | FS_SET_ATIME_NOW,
                           .attributes = {.mode = op->flags, .uid = (uint32_t)op->offset}});
    case OP_SET_XATTR:
        return perform(call, inode, outcome,
                       (struct fs_op){FS_SET_XATTR, .flags = op->flags,
                                      .name = op_xattr_names[op->offset], .data = data,
                                      .size = op->length});
    case OP_REMOVE_XATTR:
        return perform(call, inode, outcome,
                       (struct fs_op){FS_REMOVE_XATTR, .name = op_xattr_names[op->offset]});
    case OP_GET_XATTR:
        return perform(call, inode, outcome,
                       (struct fs_op){FS_GET_XATTR, .name = op_xattr_names[op->offset]});
    case OP_SET_ACL:
        return set_acl(call, op, inode, outcome);
    case OP_SET_FLAGS:
        return perform(call, inode, outcome,
                       (struct fs_op){FS_SET_FLAGS, .flags = op->flags ? INODE_NO_DUMP : 0});
    default:
        return run_on_file(call, op, inode, data, outcome);
    }
}

static int run_call(const struct fs_call *call, const struct op *op, struct outcome *outcome)
{
    if (op->code == OP_LOCK) {
        char text[PATH_BYTES];
        op_path_text(&op->path, text);
        return fs_lock(call, INODE_ROOT, text);
    }
    struct resolved at;
    int rc = op->handle.ino ? inode_load(call, op->handle.ino, &at.inode)
                            : resolve(call, &op->path, &at);
    if (rc < 0)
        return rc;
    uint8_t *data = heap_zeroed(op_data_bytes(op) + 1);
    op_fill(op, data);
    if (op->code == OP_MAKE_SPECIAL) {
        const struct fs_new new = {op->length > 0 ? S_IFLNK | 0777 : S_IFIFO | 0600, 0,
                                   (const char *)data, 0};
        rc = fs_make(call, at.place, &new, &at.inode);
    } else {
        rc = at.inode.ino != 0 ? run_on_inode(call, op, &at.inode, data, outcome) : -ENOENT;
    }
    sim_free(data);
    if (rc < 0)
        outcome->digest = 0;
    return rc;
}

struct outcome perform_request(struct txn *txn, struct trail *trail, struct stamps *stamps,
                               struct retry_state *retry, const struct script *script)
{
    const struct fs_call call = {.txn = txn,
                                 .now.tv_sec = script->now,
                                 .trail = trail,
                                 .stamps = txn_is(txn, TXN_READ_ONLY) ? NULL : stamps};
    struct outcome outcome = {.rc = txn_step_begin(txn, retry, 0)};
    if (outcome.rc == 0)
        outcome.rc = op_is_batched(&script->ops[0]) ? run_batch(&call, script, &outcome)
                                                    : run_call(&call, &script->ops[0], &outcome);
    outcome.rc = txn_step_end(txn, outcome.rc);
    return outcome;
}
