#include "tests/sim/verify.h"

#include "fs/file.h"
#include "fs/stream.h"
#include "fs/xattr.h"
#include "tests/sim/heap.h"

#include <sys/stat.h>

enum {
    BLOCKS_AT_ONCE = 32
};

struct walk {
    struct world *world;
    const struct model *model;
    uint64_t *inos; /* of each node that has been named */
    struct losses losses;
};

/* One node's check. It goes on from where it had to wait. */
struct visit {
    struct walk *walk;
    uint32_t number;
    const struct model_node *node;
    uint64_t place;
    uint32_t entries;
    uint32_t blocks;
    bool done;
};

#define SAME(what, actual, wanted) same(visit, what, (uint64_t)(actual), (uint64_t)(wanted))

static void same(const struct visit *visit, const char *what, uint64_t actual, uint64_t wanted)
{
    REQUIRE(actual == wanted, "inode %" PRIu64 ": %s is %" PRIu64 ", and in the model %" PRIu64,
            visit->walk->inos[visit->number], what, actual, wanted);
}

static void check_attributes(const struct visit *visit, const struct inode *inode)
{
    const struct model_node *node = visit->node;
    const bool is_dir = S_ISDIR(node->mode);
    uint32_t links = is_dir ? 2 : node->names;
    for (uint32_t i = 0; i < node->entry_count; i++)
        links += S_ISDIR(visit->walk->model->nodes[node->entries[i].node]->mode);
    SAME("the mode", inode->mode, node->mode);
    SAME("the owner", inode->uid, node->uid);
    SAME("the count of links", inode->links, links);
    SAME("the size", inode->size, is_dir ? node->entry_count : node->size);
    SAME("the count of blocks", inode->blocks, node->block_count);
    SAME("the flags", inode->flags,
         (node->no_dump ? INODE_NO_DUMP : 0) | (node->has_acl[OP_ACCESS_ACL] ? INODE_HAS_ACL : 0) |
             (node->has_acl[OP_DEFAULT_ACL] ? INODE_HAS_DEFAULT_ACL : 0));
    if (inode_has_btime(inode))
        SAME("the birth time", inode->btime.tv_sec, node->btime);
    SAME("the access time", inode->atime.tv_sec, node->atime);
    if (node->mtime != 0)
        SAME("the modification time", inode->mtime.tv_sec, node->mtime);
    if (is_dir && visit->number != MODEL_ROOT)
        SAME("the parent", inode->place, visit->walk->inos[node->parent]);
}

/* Adds the lengths of their names to *listed. */
static int check_acls(const struct fs_call *call, const struct model_node *node,
                      const struct inode *inode, size_t *listed)
{
    int rc = 0;
    for (uint32_t i = 0; rc == 0 && i < OP_ACLS; i++) {
        if (!node->has_acl[i])
            continue;
        uint8_t acl[OP_ACL_BYTES];
        struct buffer got = {0};
        op_fill_acl(i == OP_ACCESS_ACL ? node->mode : node->default_mode, acl);
        rc = fs_get_xattr(call, inode, op_acl_names[i], &got);
        REQUIRE(rc < 0 || (got.size == sizeof(acl) && memcmp(got.bytes, acl, sizeof(acl)) == 0),
                "inode %" PRIu64 ": %s differs", inode->ino, op_acl_names[i]);
        *listed += strlen(op_acl_names[i]) + 1;
        buffer_free(&got);
    }
    return rc;
}

static int check_xattrs(const struct fs_call *call, const struct visit *visit,
                        const struct inode *inode)
{
    struct buffer got = {0};
    size_t listed = 0;
    int rc = check_acls(call, visit->node, inode, &listed);
    for (uint32_t i = 0; rc == 0 && i < OP_XATTRS; i++) {
        const struct model_xattr *xattr = &visit->node->xattrs[i];
        if (!xattr->present)
            continue;
        uint8_t *value = heap_zeroed(xattr->length);
        op_fill(&(struct op){.length = xattr->length, .pattern = xattr->pattern}, value);
        rc = fs_get_xattr(call, inode, op_xattr_names[i], &got);
        REQUIRE(rc < 0 || (got.size == xattr->length &&
                           (got.size == 0 || memcmp(got.bytes, value, got.size) == 0)),
                "inode %" PRIu64 ": %s differs", inode->ino, op_xattr_names[i]);
        listed += strlen(op_xattr_names[i]) + 1;
        got.size = 0;
        sim_free(value);
    }
    if (rc == 0)
        rc = fs_list_xattrs(call, inode, true, &got);
    if (rc == 0)
        SAME("the length of the list of attributes", got.size, listed);
    buffer_free(&got);
    return rc;
}

static bool check_entry(void *context, const struct dir_entry *entry, uint64_t next)
{
    struct visit *visit = context;
    const uint32_t name = op_name_number(entry->name.bytes, entry->name.length);
    const uint32_t child = model_lookup(visit->node, name);
    uint64_t *ino = &visit->walk->inos[child];
    REQUIRE(child != 0, "inode %" PRIu64 ": the model has no name %" PRIu32,
            visit->walk->inos[visit->number], name);
    SAME("an entry's type", entry->type, visit->walk->model->nodes[child]->mode & S_IFMT);
    SAME("the inode of a second name", entry->ino, *ino ? *ino : entry->ino);
    *ino = entry->ino;
    visit->entries++;
    visit->place = next;
    return true;
}

/* Checks that the next block is the one that the model has next. */
static int check_block(const struct fs_call *call, struct visit *visit, struct inode *inode)
{
    const struct model_node *node = visit->node;
    const struct stream stream = stream_of_data(call, inode);
    uint64_t number = visit->blocks > 0 ? node->blocks[visit->blocks - 1].number + 1 : 0;
    int rc = stream_next_block(stream, &number);
    if (rc < 0)
        return rc;
    visit->done = visit->blocks == node->block_count;
    SAME("the next block", number,
         visit->done ? STREAM_BLOCKS_MAX : node->blocks[visit->blocks].number);
    if (visit->done)
        return 0;
    uint8_t data[BLOCK_BYTES];
    rc = stream_read(stream, number * BLOCK_BYTES, data, BLOCK_BYTES);
    if (rc < 0 && rc != -EIO)
        return rc;
    REQUIRE(rc < 0 ||
                memcmp(data, sim_page_data(node->blocks[visit->blocks].page), BLOCK_BYTES) == 0,
            "inode %" PRIu64 ": block %" PRIu64 " holds the wrong bytes", inode->ino, number);
    visit->walk->losses.blocks += rc < 0;
    visit->blocks++;
    return 0;
}

static int check_some(const struct fs_call *call, void *context)
{
    struct visit *visit = context;
    struct inode inode;
    int rc = inode_load(call, visit->walk->inos[visit->number], &inode);
    if (rc == 0 && visit->blocks == 0) {
        check_attributes(visit, &inode);
        rc = check_xattrs(call, visit, &inode);
    }
    if (rc == 0 && S_ISDIR(inode.mode))
        rc = fs_list(call, &inode, visit->place, check_entry, visit);
    if (rc == 0)
        SAME("the count of entries", visit->entries, visit->node->entry_count);
    for (uint32_t i = 0; rc == 0 && !visit->done && i < BLOCKS_AT_ONCE; i++)
        rc = check_block(call, visit, &inode);
    return rc;
}

static void check_tree(struct walk *walk, uint32_t number)
{
    struct visit visit = {walk, number, walk->model->nodes[number], .place = DIR_FIRST_HASH};
    struct fs_call call = {.txn = NULL};
    int rc = 0;
    while (rc == 0 && !visit.done)
        rc = fs_wait_call(&walk->world->fs, &call, check_some, &visit);
    REQUIRE(rc == 0 || rc == -EIO, "inode %" PRIu64 ": reading gave %d", walk->inos[number], rc);
    walk->losses.inodes += rc < 0;
    for (uint32_t i = 0; i < visit.node->entry_count; i++) {
        if (walk->inos[visit.node->entries[i].node] != 0)
            check_tree(walk, visit.node->entries[i].node);
    }
}

struct losses verify_what_is_left(struct world *world)
{
    struct walk walk = {.world = world, .model = world_model(world)};
    walk.inos = heap_zeroed(walk.model->capacity * sizeof(*walk.inos));
    walk.inos[MODEL_ROOT] = INODE_ROOT;
    check_tree(&walk, MODEL_ROOT);
    sim_free(walk.inos);
    return walk.losses;
}

void verify_all(struct world *world)
{
    const struct losses losses = verify_what_is_left(world);
    REQUIRE(losses.inodes + losses.blocks == 0,
            "%" PRIu64 " inodes and %" PRIu64 " blocks give EIO: %s", losses.inodes, losses.blocks,
            world->report);
}
