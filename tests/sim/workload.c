#include "tests/sim/workload.h"

#include "base/util.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/xattr.h>

enum {
    FAR_BLOCK = 1 << 30 /* an offset beyond 32 bits */
};

/* What an operation would like its path to be. */
enum aim {
    AIM_FILE,
    AIM_NEW_FILE,
    AIM_DIR,
    AIM_NEW_DIR,
    AIM_SPECIAL,
    AIM_ANY
};

static const struct trait {
    uint32_t weight;
    enum aim aim;
    bool reads;
    bool by_handle;
} traits[OP_CODES] = {
    [LAPSEFS_OP_READ] = {6, AIM_FILE, true, true},
    [LAPSEFS_OP_COMPARE] = {1, AIM_FILE, true, false},
    [LAPSEFS_OP_EXISTS] = {1, AIM_ANY, true, false},
    [LAPSEFS_OP_ABSENT] = {1, AIM_NEW_FILE, true, false},
    [LAPSEFS_OP_WRITE] = {12, AIM_FILE, false, true},
    [LAPSEFS_OP_PUT] = {10, AIM_NEW_FILE, false, false},
    [LAPSEFS_OP_APPEND] = {4, AIM_FILE, false, false},
    [LAPSEFS_OP_ADD] = {3, AIM_FILE, false, false},
    [LAPSEFS_OP_TRUNCATE] = {4, AIM_FILE, false, true},
    [LAPSEFS_OP_MKDIR] = {2, AIM_NEW_DIR, false, false},
    [LAPSEFS_OP_UNLINK] = {5, AIM_ANY, false, false},
    [LAPSEFS_OP_RMDIR] = {2, AIM_DIR, false, false},
    [LAPSEFS_OP_RENAME] = {5, AIM_ANY, false, false},
    [OP_MAKE_SPECIAL] = {1, AIM_SPECIAL, false, false},
    [OP_LINK] = {2, AIM_ANY, false, false},
    [OP_ALLOCATE] = {6, AIM_FILE, false, true},
    [OP_SEEK] = {2, AIM_FILE, true, true},
    [OP_LIST] = {2, AIM_DIR, true, false},
    [OP_STAT] = {2, AIM_ANY, true, true},
    [OP_SET_ATTRIBUTES] = {2, AIM_ANY, false, true},
    [OP_SET_XATTR] = {2, AIM_ANY, false, true},
    [OP_REMOVE_XATTR] = {1, AIM_ANY, false, true},
    [OP_GET_XATTR] = {1, AIM_ANY, true, true},
    [OP_SET_ACL] = {2, AIM_ANY, false, true},
    [OP_SET_FLAGS] = {1, AIM_ANY, false, true},
    [OP_OPEN] = {3, AIM_FILE, false, false},
    [OP_LOCK] = {3, AIM_FILE, false, false},
};

void workload_init(struct workload *workload, const struct profile *profile, uint64_t seed)
{
    *workload = (struct workload){.profile = profile, .random = {seed}};
    workload->think_ns = NS_PER_MS >> random_below(&workload->random, 5);
    const bool narrow = one_in(&workload->random, 3);
    for (uint32_t code = 1; code < OP_CODES; code++) {
        static const uint32_t factors[] = {0, 2, 2, 2, 8};
        const bool needed = code == LAPSEFS_OP_PUT || code == LAPSEFS_OP_READ;
        const uint32_t usual =
            traits[code].weight * (factors[random_below(&workload->random, 5)] + needed);
        workload->weights[code] = narrow ? 20U * one_in(&workload->random, 4) + needed : usual;
    }
}

static uint32_t below(struct workload *workload, uint64_t bound)
{
    return (uint32_t)random_below(&workload->random, bound);
}

static bool is_special(uint32_t name)
{
    return name >= NAME_SPECIALS && name < NAME_FILES;
}

static uint32_t choose_name(struct workload *workload, enum aim aim)
{
    if (aim == AIM_SPECIAL)
        return NAME_SPECIALS + below(workload, NAME_FILES - NAME_SPECIALS);
    if (aim == AIM_DIR || aim == AIM_NEW_DIR || one_in(&workload->random, 40))
        return NAME_DIRECTORIES + below(workload, NAME_SPECIALS - NAME_DIRECTORIES);
    return NAME_FILES + below(workload, workload->profile->files);
}

/* Returns the node at the path that it chose, or NULL. */
static const struct model_node *choose_path(struct workload *workload, const struct model *model,
                                            enum aim aim, struct op_path *path)
{
    const struct model_node *dir = model->nodes[MODEL_ROOT];
    path->depth = 0;
    while (path->depth + 1 < OP_DEPTH_MAX && one_in(&workload->random, 2)) {
        const uint32_t name = choose_name(workload, AIM_DIR);
        const struct model_node *next = model->nodes[model_lookup(dir, name)];
        if (!next && !one_in(&workload->random, 30))
            break;
        path->names[path->depth++] = name;
        dir = next ? next : dir;
    }
    uint32_t name = choose_name(workload, aim);
    if ((aim == AIM_FILE || aim == AIM_ANY) && dir->entry_count > 0 && below(workload, 16) > 0) {
        const struct model_entry entry = dir->entries[below(workload, dir->entry_count)];
        if (aim == AIM_ANY || S_ISREG(model->nodes[entry.node]->mode))
            name = entry.name;
    }
    path->names[path->depth++] = name;
    return model->nodes[model_lookup(dir, name)];
}

static uint64_t choose_length(struct workload *workload, uint32_t blocks_max)
{
    switch (below(workload, 8)) {
    case 0:
        return (uint64_t)(1 + below(workload, blocks_max)) * BLOCK_BYTES;
    case 1:
        return 1 + below(workload, (uint64_t)blocks_max * BLOCK_BYTES);
    case 2:
    case 3:
        return 1 + below(workload, 2 * (uint64_t)BLOCK_BYTES);
    default:
        return 1 + below(workload, 200);
    }
}

static uint64_t choose_offset(struct workload *workload, const struct model_node *node)
{
    uint64_t offset = random_below(&workload->random, (node ? node->size : 0) + 1);
    if (node && node->block_count > 0 && one_in(&workload->random, 2))
        offset = node->blocks[below(workload, node->block_count)].number * BLOCK_BYTES;
    if (one_in(&workload->random, 300))
        return (uint64_t)FAR_BLOCK * BLOCK_BYTES;
    if (one_in(&workload->random, 3))
        return offset + below(workload, 3 * (uint64_t)BLOCK_BYTES);
    return one_in(&workload->random, 4) ? 0 : offset;
}

static void choose_attributes(struct workload *workload, struct op *op)
{
    static const uint32_t xattr_flags[] = {0, 0, XATTR_CREATE, XATTR_REPLACE};
    struct random *random = &workload->random;
    switch (op->code) {
    case OP_SET_ATTRIBUTES:
        op->flags = one_in(random, 2) ? 0666 : below(workload, 01000);
        op->offset = one_in(random, 4);
        break;
    case OP_SET_XATTR:
        op->flags = xattr_flags[below(workload, ARRAY_COUNT(xattr_flags))];
        op->length = choose_length(workload, 3) - 1;
        __attribute__((fallthrough));
    case OP_REMOVE_XATTR:
    case OP_GET_XATTR:
        op->offset = below(workload, OP_XATTRS);
        break;
    case OP_SET_ACL:
        op->flags = one_in(random, 4) ? 0 : below(workload, 01000);
        op->offset = below(workload, OP_ACLS);
        break;
    case OP_SET_FLAGS:
        op->flags = below(workload, 2);
        break;
    default:
        break;
    }
}

static void choose_numbers(struct workload *workload, const struct model_node *node, struct op *op)
{
    static const uint32_t allocate_modes[] = {0, 0, FALLOC_FL_KEEP_SIZE,
                                              FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE,
                                              FALLOC_FL_ZERO_RANGE};
    struct random *random = &workload->random;
    op->offset = choose_offset(workload, node);
    op->pattern = one_in(random, 8) ? below(workload, 3) : random_next(random);
    switch (op->code) {
    case LAPSEFS_OP_WRITE:
    case LAPSEFS_OP_APPEND:
        op->flags = one_in(random, 4) ? 0 : LAPSEFS_OPF_CREATE;
        __attribute__((fallthrough));
    case LAPSEFS_OP_READ:
        op->length = choose_length(workload, workload->profile->write_blocks);
        break;
    case LAPSEFS_OP_PUT:
        op->flags = one_in(random, 10) ? LAPSEFS_OPF_NOREPLACE : 0;
        op->length = choose_length(workload, workload->profile->write_blocks) - one_in(random, 8);
        break;
    case LAPSEFS_OP_ADD:
        op->flags = LAPSEFS_OPF_CREATE;
        __attribute__((fallthrough));
    case LAPSEFS_OP_COMPARE:
        op->length = sizeof(int64_t);
        op->pattern = below(workload, 3);
        break;
    case LAPSEFS_OP_RENAME:
        op->flags = one_in(random, 2) ? 0 : 1 + below(workload, 2);
        break;
    case OP_MAKE_SPECIAL:
        op->length = one_in(random, 3) ? 0 : 1 + below(workload, BLOCK_BYTES - 1);
        op->pattern |= 1;
        break;
    case OP_ALLOCATE:
        op->flags = allocate_modes[below(workload, ARRAY_COUNT(allocate_modes))];
        op->length =
            one_in(random, 2)
                ? 1 + below(workload, (uint64_t)workload->profile->reserve_blocks * BLOCK_BYTES)
                : choose_length(workload, workload->profile->reserve_blocks);
        break;
    case OP_SEEK:
        op->flags = below(workload, 2);
        break;
    default:
        choose_attributes(workload, op);
    }
}

static bool suits(const struct workload *workload, uint32_t code, enum workload_kind kind,
                  struct handle handle)
{
    if ((code == OP_SET_ACL || code == OP_SET_FLAGS) && workload->format < 2)
        return false;
    if (code == OP_OPEN)
        return kind == WORKLOAD_PLAIN && handle.ino == 0;
    if (code == OP_LOCK)
        return kind == WORKLOAD_STEP;
    return kind == WORKLOAD_BATCH ? code <= LAPSEFS_OP_RENAME
                                  : kind != WORKLOAD_READ || traits[code].reads;
}

static void choose_op(struct workload *workload, enum workload_kind kind, const struct model *model,
                      struct handle handle, struct op *op)
{
    *op = (struct op){.code = 0};
    for (uint32_t code = 1, total = 0; code < OP_CODES; code++) {
        const uint32_t weight = suits(workload, code, kind, handle) ? workload->weights[code] : 0;
        total += weight;
        if (weight > 0 && below(workload, total) < weight)
            op->code = code;
    }
    const struct trait *trait = &traits[op->code];
    if (kind == WORKLOAD_PLAIN && handle.ino && trait->by_handle && one_in(&workload->random, 2)) {
        op->handle = handle;
        choose_numbers(workload, model->nodes[handle.node], op);
        return;
    }
    choose_numbers(workload, choose_path(workload, model, trait->aim, &op->path), op);
    if (op->code == LAPSEFS_OP_RENAME || op->code == OP_LINK) {
        const uint32_t name = op->path.names[op->path.depth - 1];
        const enum aim usual = name < NAME_SPECIALS ? AIM_NEW_DIR : AIM_NEW_FILE;
        choose_path(workload, model, is_special(name) ? AIM_SPECIAL : usual, &op->target);
    }
}

/* Values just short of a block stay in the records; with them goes one large payload. */
static void choose_bulk(struct workload *workload, const struct model *model, struct script *script)
{
    const bool removes = one_in(&workload->random, 4);
    struct op_path path;
    choose_path(workload, model, AIM_NEW_FILE, &path);
    const uint32_t first = below(workload, workload->profile->files);
    script->count = REQUEST_OPS_MAX - below(workload, REQUEST_OPS_MAX / 2);
    for (uint32_t i = 0; i < script->count; i++) {
        path.names[path.depth - 1] = NAME_FILES + (first + i) % workload->profile->files;
        script->ops[i] = (struct op){.code = LAPSEFS_OP_PUT,
                                     .path = path,
                                     .length = removes ? 0 : BLOCK_BYTES - 1 - below(workload, 99),
                                     .pattern = random_next(&workload->random)};
    }
    if (one_in(&workload->random, 2))
        script->ops[script->count - 1].length =
            (uint64_t)workload->profile->write_blocks * BLOCK_BYTES;
}

void workload_next(struct workload *workload, enum workload_kind kind, const struct model *model,
                   struct handle handle, struct script *script)
{
    if (kind == WORKLOAD_STEP && one_in(&workload->random, 8))
        kind = WORKLOAD_BATCH;
    if (kind != WORKLOAD_READ && one_in(&workload->random, workload->profile->bulk_one_in)) {
        choose_bulk(workload, model, script);
        return;
    }
    script->count = kind == WORKLOAD_BATCH ? 1 + below(workload, 4) : 1;
    for (uint32_t i = 0; i < script->count; i++)
        choose_op(workload, kind, model, handle, &script->ops[i]);
    if (kind != WORKLOAD_READ && workload->profile->churns && one_in(&workload->random, 2))
        script->ops[0] =
            (struct op){.code = LAPSEFS_OP_PUT,
                        .path = {1, {choose_name(workload, AIM_FILE)}},
                        .length = (uint64_t)workload->profile->write_blocks * BLOCK_BYTES,
                        .pattern = random_next(&workload->random)};
}
