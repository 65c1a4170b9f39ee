/* What each operation does to the model, and what it returns. */
#include "tests/sim/model.h"

#include "base/util.h"
#include "tests/sim/heap.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/xattr.h>

/* A name in a directory, and the node that it has, if any. */
struct spot {
    uint32_t dir;
    uint32_t name;
    uint32_t node;
};

struct run {
    struct model *model;
    const struct op *op;
    struct spot at;
    uint8_t *data; /* the operation's, and as much room again */
    int64_t now;
    int64_t mtime;
    struct outcome outcome;
};

static const struct model_node *node_of(const struct run *run, uint32_t node)
{
    return run->model->nodes[node];
}

static bool is_dir(const struct run *run, uint32_t node)
{
    return S_ISDIR(node_of(run, node)->mode);
}

static struct model_node *touch(struct run *run, uint32_t node)
{
    struct model_node *edited = model_edit(run->model, node);
    edited->mtime = run->mtime;
    return edited;
}

static int find(const struct run *run, const struct op_path *path, struct spot *spot)
{
    *spot = (struct spot){.node = MODEL_ROOT};
    for (uint32_t i = 0; i < path->depth; i++) {
        const uint32_t dir = spot->node;
        spot->node = 0;
        if (dir == 0 || !is_dir(run, dir))
            return dir == 0 ? -ENOENT : -ENOTDIR;
        *spot = (struct spot){dir, path->names[i], model_lookup(node_of(run, dir), path->names[i])};
    }
    return 0;
}

/* Leaves the node that had the name for model_collect. */
static void rebind(struct run *run, struct spot spot, uint32_t node)
{
    model_set_entry(touch(run, spot.dir), spot.name, node);
    if (spot.node)
        model_edit(run->model, spot.node)->names--;
    if (node) {
        model_edit(run->model, node)->names++;
        model_edit(run->model, node)->parent = spot.dir;
    }
}

static void inherit(const struct model_node *dir, struct model_node *node)
{
    node->no_dump = dir->no_dump && (S_ISREG(node->mode) || S_ISDIR(node->mode));
    if (!dir->has_acl[OP_DEFAULT_ACL] || S_ISLNK(node->mode))
        return;
    node->mode &= S_IFMT | dir->default_mode;
    node->has_acl[OP_ACCESS_ACL] = true;
    node->has_acl[OP_DEFAULT_ACL] = S_ISDIR(node->mode);
    node->default_mode = dir->default_mode;
}

static int make(struct run *run, uint32_t mode)
{
    if (run->at.node)
        return -EEXIST;
    const uint32_t node = model_add_node(run->model, mode, run->now);
    rebind(run, run->at, node);
    inherit(node_of(run, run->at.dir), touch(run, node));
    run->at.node = node;
    return 0;
}

static int check_removal(const struct run *run, uint32_t node, bool directory)
{
    if (is_dir(run, node) != directory)
        return directory ? -ENOTDIR : -EISDIR;
    return node_of(run, node)->entry_count > 0 ? -ENOTEMPTY : 0;
}

static int remove_name(struct run *run)
{
    const int rc = check_removal(run, run->at.node, run->op->code == LAPSEFS_OP_RMDIR);
    if (rc == 0) {
        rebind(run, run->at, 0);
        model_collect(run->model, run->at.node);
    }
    return rc;
}

static bool is_beneath(const struct run *run, uint32_t dir, uint32_t node)
{
    while (dir != node && dir != MODEL_ROOT)
        dir = node_of(run, dir)->parent;
    return dir == node;
}

static int rename_name(struct run *run)
{
    const bool exchange = run->op->flags & LAPSEFS_OPF_EXCHANGE;
    const struct spot from = run->at;
    struct spot to;
    int rc = find(run, &run->op->target, &to);
    if (rc < 0 || !from.node || (exchange && !to.node))
        return rc < 0 ? rc : -ENOENT;
    if (to.node && (run->op->flags & LAPSEFS_OPF_NOREPLACE))
        return -EEXIST;
    if (to.node == from.node)
        return 0;
    if (is_beneath(run, to.dir, from.node) || (exchange && is_beneath(run, from.dir, to.node)))
        return -EINVAL;
    rc = to.node && !exchange ? check_removal(run, to.node, is_dir(run, from.node)) : 0;
    if (rc < 0)
        return rc;
    rebind(run, from, exchange ? to.node : 0);
    rebind(run, to, from.node);
    if (to.node)
        model_collect(run->model, to.node);
    return 0;
}

static int link_name(struct run *run)
{
    struct spot to;
    const int rc = find(run, &run->op->target, &to);
    if (rc < 0 || is_dir(run, run->at.node))
        return rc < 0 ? rc : -EPERM;
    if (to.node)
        return -EEXIST;
    rebind(run, to, run->at.node);
    return 0;
}

static uint64_t read_file(const struct run *run, uint8_t *data)
{
    const struct model_node *file = node_of(run, run->at.node);
    const uint64_t length = min_u64(run->op->length, excess_u64(file->size, run->op->offset));
    model_read(file, run->op->offset, data, length);
    return length;
}

static int write_file(struct run *run, uint64_t offset)
{
    if (run->op->length > 0)
        model_write(touch(run, run->at.node), offset, run->data, run->op->length);
    return 0;
}

static int truncate_file(struct run *run, uint64_t size)
{
    struct model_node *file = touch(run, run->at.node);
    if (size <= file->size)
        model_punch(file, size, UINT64_MAX);
    file->size = size;
    return 0;
}

static int add(struct run *run)
{
    int64_t held = 0;
    int64_t sum;
    read_file(run, (uint8_t *)&held);
    memcpy(&sum, run->data, sizeof(sum));
    if (__builtin_add_overflow(sum, held, &sum))
        return -EOVERFLOW;
    memcpy(run->data, &sum, sizeof(sum));
    outcome_add(&run->outcome, (uint64_t)sum);
    return write_file(run, run->op->offset);
}

static int allocate(struct run *run)
{
    const struct op *op = run->op;
    struct model_node *file = touch(run, run->at.node);
    if (op->flags & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        model_punch(file, op->offset, op->offset + op->length);
    if (!(op->flags & FALLOC_FL_PUNCH_HOLE))
        model_reserve(file, op->offset, op->offset + op->length);
    if (!(op->flags & FALLOC_FL_KEEP_SIZE))
        file->size = max_u64(file->size, op->offset + op->length);
    return 0;
}

static int seek(struct run *run)
{
    const struct model_node *file = node_of(run, run->at.node);
    uint64_t number = run->op->offset / BLOCK_BYTES;
    uint32_t at = model_find_block(file, number);
    if (run->op->offset >= file->size)
        return -ENXIO;
    if (run->op->flags) {
        for (; at < file->block_count && file->blocks[at].number == number; at++)
            number++;
    } else if (at < file->block_count && file->blocks[at].number * BLOCK_BYTES < file->size) {
        number = file->blocks[at].number;
    } else {
        return -ENXIO;
    }
    outcome_add(&run->outcome, min_u64(max_u64(run->op->offset, number * BLOCK_BYTES), file->size));
    return 0;
}

static int run_on_file(struct run *run)
{
    const struct op *op = run->op;
    uint8_t *held = run->data + op_data_bytes(op);
    if (is_dir(run, run->at.node))
        return -EISDIR;
    switch (op->code) {
    case LAPSEFS_OP_READ:
        outcome_add_bytes(&run->outcome, held, read_file(run, held));
        return 0;
    case LAPSEFS_OP_COMPARE:
        return read_file(run, held) == op->length && memcmp(held, run->data, op->length) == 0
                   ? 0
                   : -ECANCELED;
    case LAPSEFS_OP_PUT:
        truncate_file(run, 0);
        return write_file(run, 0);
    case LAPSEFS_OP_APPEND:
        return write_file(run, node_of(run, run->at.node)->size);
    case LAPSEFS_OP_ADD:
        return add(run);
    case LAPSEFS_OP_TRUNCATE:
        return truncate_file(run, op->offset);
    case OP_ALLOCATE:
        return allocate(run);
    case OP_SEEK:
        return seek(run);
    case OP_OPEN:
        model_edit(run->model, run->at.node)->opens++;
        run->outcome.opened.node = run->at.node;
        return 0;
    default:
        return write_file(run, op->offset);
    }
}

static int run_on_xattr(struct run *run)
{
    const struct op *op = run->op;
    struct model_xattr *xattr = &model_edit(run->model, run->at.node)->xattrs[op->offset];
    if (!xattr->present && (op->code != OP_SET_XATTR || op->flags == XATTR_REPLACE))
        return -ENODATA;
    if (xattr->present && op->flags == XATTR_CREATE)
        return -EEXIST;
    if (op->code != OP_GET_XATTR) {
        *xattr = (struct model_xattr){op->code == OP_SET_XATTR, op->length, op->pattern};
        return 0;
    }
    uint8_t *value = heap_zeroed(xattr->length);
    op_fill(&(struct op){.length = xattr->length, .pattern = xattr->pattern}, value);
    outcome_add_bytes(&run->outcome, value, xattr->length);
    sim_free(value);
    return 0;
}

static int set_acl(struct run *run)
{
    const struct op *op = run->op;
    struct model_node *node = model_edit(run->model, run->at.node);
    if (S_ISLNK(node->mode))
        return -EOPNOTSUPP;
    if (op->offset == OP_DEFAULT_ACL && !S_ISDIR(node->mode))
        return op->flags ? -EACCES : 0;
    node->has_acl[op->offset] = op->flags != 0;
    if (op->offset == OP_DEFAULT_ACL)
        node->default_mode = op->flags;
    else if (op->flags)
        node->mode = (node->mode & S_IFMT) | op->flags;
    return 0;
}

static int set_flags(struct run *run)
{
    struct model_node *node = model_edit(run->model, run->at.node);
    node->no_dump = run->op->flags;
    return S_ISREG(node->mode) || S_ISDIR(node->mode) ? 0 : -EOPNOTSUPP;
}

static int run_on_node(struct run *run)
{
    const struct model_node *node = node_of(run, run->at.node);
    uint64_t entries = 0;
    switch (run->op->code) {
    case LAPSEFS_OP_UNLINK:
    case LAPSEFS_OP_RMDIR:
        return remove_name(run);
    case OP_LINK:
        return link_name(run);
    case OP_LIST:
        for (uint32_t i = 0; i < node->entry_count; i++)
            entries += outcome_of_entry(node->entries[i].name,
                                        node_of(run, node->entries[i].node)->mode & S_IFMT);
        outcome_add(&run->outcome, entries);
        return S_ISDIR(node->mode) ? 0 : -ENOTDIR;
    case OP_STAT:
        outcome_add(&run->outcome, (uint64_t)node->uid << 32 | node->mode);
        outcome_add(&run->outcome, S_ISDIR(node->mode) ? 0 : node->size << 8 | node->names);
        return 0;
    case OP_SET_ATTRIBUTES: {
        struct model_node *edited = model_edit(run->model, run->at.node);
        edited->mode = (edited->mode & S_IFMT) | run->op->flags;
        edited->uid = (uint32_t)run->op->offset;
        edited->atime = run->now;
        return 0;
    }
    case OP_SET_XATTR:
    case OP_REMOVE_XATTR:
    case OP_GET_XATTR:
        return run_on_xattr(run);
    case OP_SET_ACL:
        return set_acl(run);
    case OP_SET_FLAGS:
        return set_flags(run);
    default:
        return run_on_file(run);
    }
}

static int run_op(struct run *run)
{
    const struct op *op = run->op;
    run->at = (struct spot){.node = op->handle.node};
    int rc = op->handle.node ? 0 : find(run, &op->path, &run->at);
    if (op->code == LAPSEFS_OP_EXISTS || op->code == LAPSEFS_OP_ABSENT)
        return (run->at.node != 0) == (op->code == LAPSEFS_OP_EXISTS) ? 0 : -ECANCELED;
    if (rc < 0)
        return rc;
    switch (op->code) {
    case LAPSEFS_OP_MKDIR:
        return make(run, S_IFDIR | 0777);
    case LAPSEFS_OP_RENAME:
        return rename_name(run);
    case OP_MAKE_SPECIAL:
        rc = make(run, op->length > 0 ? S_IFLNK | 0777 : S_IFIFO | 0600);
        return rc < 0 ? rc : write_file(run, 0);
    case LAPSEFS_OP_PUT:
        if (!run->at.node || (op->flags & LAPSEFS_OPF_NOREPLACE))
            rc = make(run, S_IFREG | 0666);
        break;
    default:
        if (!run->at.node && op_is_batched(op) && (op->flags & LAPSEFS_OPF_CREATE))
            rc = make(run, S_IFREG | 0666);
    }
    if (rc < 0 || !run->at.node)
        return rc < 0 ? rc : -ENOENT;
    return run_on_node(run);
}

struct outcome model_run(struct model **model, const struct script *script, bool interactive)
{
    return model_run_at(model, script, interactive ? 0 : script->now);
}

struct outcome model_run_at(struct model **model, const struct script *script, int64_t mtime)
{
    struct run run = {.model = model_copy(*model), .now = script->now, .mtime = mtime};
    for (uint32_t i = 0; i < script->count && run.outcome.rc == 0; i++) {
        run.op = &script->ops[i];
        run.data = sim_reallocate(NULL, 2 * op_data_bytes(run.op) + 1);
        op_fill(run.op, run.data);
        const int rc = run_op(&run);
        if (rc < 0)
            run.outcome = (struct outcome){.rc = rc, .digest = i};
        sim_free(run.data);
    }
    model_release(run.outcome.rc < 0 ? run.model : *model);
    if (run.outcome.rc == 0)
        *model = run.model;
    return run.outcome;
}
