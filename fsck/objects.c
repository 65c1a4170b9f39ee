#include "fsck/objects.h"

#include "fs/stream.h"
#include "fs/tree.h"
#include "fs/xattr.h"
#include "fsck/edits.h"
#include "fsck/findings.h"

/* The keys above these belong to the log index. */
#define INO_MAX ((INDEX_SPILLS >> KEY_KIND_BITS) - 1)

static int compare_ino(const void *ino, const void *node)
{
    const uint64_t left = *(const uint64_t *)ino;
    const uint64_t right = ((const struct node *)node)->ino;
    return (left > right) - (left < right);
}

struct node *objects_find(const struct check *check, uint64_t ino)
{
    const size_t count = BUFFER_COUNT(&check->nodes, struct node);
    return count ? bsearch(&ino, check->nodes.bytes, count, sizeof(struct node), compare_ino)
                 : NULL;
}

static bool is_deleted(const struct object *object)
{
    return object->present && object->inode.links == 0 && object->marked && !object->has_names &&
           object->inode.ino != INODE_ROOT;
}

static bool take_inode(struct object *object, const struct item *item)
{
    struct inode inode;
    if (item->node.key.lo != 0 || !inode_decode(item, &inode))
        return false;
    const uint32_t mode = inode.mode;
    const bool known = S_ISREG(mode) || S_ISLNK(mode) || S_ISCHR(mode) || S_ISBLK(mode) ||
                       S_ISFIFO(mode) || S_ISSOCK(mode);
    if (!(S_ISDIR(mode) || (known && inode.ino != INODE_ROOT)) ||
        inode.generation > STREAM_GENERATION_MASK)
        return false;
    object->inode = inode;
    object->present = true;
    return true;
}

static bool take_xattrs(struct object_check *objects, const struct item *item)
{
    const uint64_t block = item->node.key.lo;
    if (item_is_external(item) || block >= XATTR_TOTAL_BYTES_MAX / BLOCK_BYTES)
        return false;
    if (block * BLOCK_BYTES != objects->xattrs.size)
        return is_deleted(&objects->object); /* the reaper has taken those before it */
    objects->object.xattr_items++;
    fsck_ok(objects->check, buffer_append(&objects->xattrs, item->bytes, item->size));
    return true;
}

static bool take_names(struct object *object)
{
    if (!object->present)
        object->inode.mode = S_IFDIR;
    object->has_names |= S_ISDIR(object->inode.mode);
    return object->has_names;
}

static bool take_data(struct object_check *objects, const struct item *item, const uint8_t *value)
{
    struct object *object = &objects->object;
    struct inode *inode = &object->inode;
    if (!S_ISREG(inode->mode) && !S_ISLNK(inode->mode))
        return false;
    const uint32_t generation = (uint32_t)(item->node.key.lo >> STREAM_BLOCK_BITS);
    if (!object->present && generation != inode->generation) { /* the latest is the best guess */
        inode->generation = generation;
        object->has_old_data |= object->blocks > 0;
        object->blocks = object->data_end = 0;
    }
    if (generation != inode->generation) {
        object->has_old_data = true;
        return true;
    }

    const uint64_t start = stream_block_of(item->node.key) * BLOCK_BYTES;
    object->blocks++;
    if (!value && !is_deleted(object)) {
        if (object->values_lost++ == 0)
            object->first_lost = start;
        edits_put(objects->check, &(struct record){.type = RECORD_RESERVE,
                                                   .key = item->node.key,
                                                   .block = item_extent(item).block});
    }
    /* Zeros beyond the end are what fallocate leaves. */
    uint64_t end = value && item->form != ITEM_RESERVED ? start + item->size : 0;
    while (object->present && end > max_u64(start, inode->size) && value[end - start - 1] == 0)
        end--;
    if (end > start)
        object->data_end = end;
    return true;
}

/* Sets *claimed to `found`, and reports a difference unless the inode itself was lost. Returns
 * whether they differed. */
static bool correct(struct object_check *objects, const char *what, uint64_t *claimed,
                    uint64_t found)
{
    if (*claimed == found)
        return false;
    if (objects->object.present)
        findings_add_file(objects->check, FSCK_COUNT, objects->object.inode.ino,
                          "its %s is %" PRIu64 ", and should be %" PRIu64, what, *claimed, found);
    *claimed = found;
    return true;
}

static void drop_xattrs(struct object_check *objects)
{
    struct object *object = &objects->object;
    while (object->xattr_items > 0)
        edits_delete(objects->check, key_make(object->inode.ino, KEY_XATTR, --object->xattr_items));
    objects->xattrs.size = 0;
}

/* Returns whether the inode's flags had to change. */
static bool check_acl_flags(struct object_check *objects)
{
    struct inode *inode = &objects->object.inode;
    const uint32_t lists = INODE_HAS_ACL | INODE_HAS_DEFAULT_ACL;
    const uint32_t found = xattr_acl_flags_in(&objects->xattrs);
    const uint32_t claimed = inode->flags & lists;
    if (claimed & ~found)
        findings_add_file(objects->check, FSCK_STRAY, inode->ino,
                          "its access control list is lost");
    else if (claimed != found && objects->object.present)
        findings_add_file(objects->check, FSCK_COUNT, inode->ino,
                          "its access control list would not be enforced");
    inode->flags ^= claimed ^ found;
    return claimed != found;
}

/* Release 1.0 would take such an inode for damage. */
static void check_format(struct check *check, const struct inode *inode)
{
    if (check->partial || super_format(&check->super) >= 2 ||
        (inode->flags == 0 && !inode_has_btime(inode)))
        return;
    findings_add_file(check, FSCK_TOTALS, inode->ino,
                      "is in format 2, and the superblock says format 1");
    check->super.incompat |= SUPER_INCOMPAT_FORMAT_2;
}

static void check_content(struct object_check *objects)
{
    struct check *check = objects->check;
    struct object *object = &objects->object;
    struct inode *inode = &object->inode;
    if (!xattr_is_well_formed(&objects->xattrs)) {
        findings_add_file(check, FSCK_STRAY, inode->ino, "its extended attributes are malformed");
        drop_xattrs(objects);
    }
    uint64_t xattr_bytes = inode->xattr_bytes;
    bool changed = correct(objects, "size of attributes", &xattr_bytes, objects->xattrs.size);
    inode->xattr_bytes = (uint32_t)xattr_bytes;
    changed |= check_acl_flags(objects);
    check_format(check, inode);
    changed |= correct(objects, "count of blocks", &inode->blocks, object->blocks);
    if (!S_ISDIR(inode->mode)) {
        const bool plausible = S_ISREG(inode->mode) && inode->size <= STREAM_BYTES_MAX;
        changed |= correct(objects, "size", &inode->size,
                           max_u64(plausible ? inode->size : 0, object->data_end));
    }
    if (changed || !object->present)
        edits_put_inode(check, inode);

    if (object->has_old_data && !object->marked) {
        findings_add_file(check, FSCK_MARK, inode->ino, "its truncated data would never be freed");
        edits_put(check, &(struct record){.type = RECORD_PUT, .key = inode_orphan_key(inode->ino)});
    }
    if (object->values_lost > 0)
        findings_add_file(check, FSCK_LOST_VALUE, inode->ino,
                          "has lost %" PRIu64 " bytes, the first at offset %" PRIu64,
                          object->values_lost * BLOCK_BYTES, object->first_lost);
}

static void add_node(struct check *check, const struct object *object)
{
    const struct inode *inode = &object->inode;
    const bool directory = S_ISDIR(inode->mode);
    const struct node node = {
        .ino = inode->ino,
        .place = inode->place,
        .size_excess = directory ? inode->size : 0,
        .links_excess = inode->links - (directory ? 2 : 0),
        .type = inode->mode & S_IFMT,
        .deleted = is_deleted(object),
        .remade = !object->present,
    };
    fsck_ok(check, buffer_append(&check->nodes, &node, sizeof(node)));
    check->totals.next_id = max_u64(check->totals.next_id, inode->ino + 1);
}

static void drop_mark(struct check *check, uint64_t ino)
{
    findings_add(check, FSCK_MARK, "inode %" PRIu64 " is marked as an orphan, and is gone", ino);
    edits_delete(check, inode_orphan_key(ino));
}

static void end_object(struct object_check *objects)
{
    struct check *check = objects->check;
    struct object *object = &objects->object;
    struct inode *inode = &object->inode;
    const uint64_t ino = inode->ino;
    if (!object->present && !object->has_items && ino != INODE_ROOT) {
        if (object->marked)
            drop_mark(check, ino);
        return;
    }

    const struct key_range keys = {inode_key(ino), key_make(ino, KEY_KIND_LAST, UINT64_MAX)};
    if (!object->present) {
        findings_add_file(check, FSCK_LOST_INODE, ino,
                          "its owner, mode and times are lost, and maybe some of its content");
        const uint32_t generation = inode->generation;
        *inode = edits_new_inode(check, ino, inode->mode);
        inode->generation = generation;
    } else if (S_ISLNK(inode->mode) && !is_deleted(object) &&
               (object->data_end == 0 || object->data_end > TREE_LINK_TARGET_BYTES_MAX)) {
        findings_add_file(check, FSCK_LOST_INODE, ino, "has lost its target, and is made a file");
        inode->mode = S_IFREG | S_IRUSR | S_IWUSR;
        inode->size = object->data_end;
        edits_put_inode(check, inode);
    } else if (!is_deleted(object) && rangeset_overlaps(&check->at_risk, keys)) {
        findings_add_file(check, FSCK_AT_RISK, ino, "may have lost %s or recent changes",
                          S_ISDIR(inode->mode) ? "names" : "data");
    }
    if (!is_deleted(object)) /* else the reaper may be part-way through it */
        check_content(objects);
    add_node(check, object);
}

/* Ends the present object, and passes the marks of those that have no items at all. */
static void begin_object(struct object_check *objects, uint64_t ino)
{
    const struct numbers *marks = &objects->marks;
    if (objects->object.inode.ino == 0 && ino > INODE_ROOT)
        begin_object(objects, INODE_ROOT);
    if (objects->object.inode.ino != 0)
        end_object(objects);
    objects->object =
        (struct object){.inode = {.ino = ino, .mode = ino == INODE_ROOT ? S_IFDIR : S_IFREG}};
    objects->xattrs.size = 0;
    while (objects->marks_passed < marks->count && marks->items[objects->marks_passed] <= ino) {
        const uint64_t marked = marks->items[objects->marks_passed++];
        if (marked == ino)
            objects->object.marked = true;
        else
            drop_mark(objects->check, marked);
    }
}

static bool take(struct object_check *objects, const struct item *item, const uint8_t *value)
{
    const struct key key = item->node.key;
    const uint64_t ino = key_object(key);
    if (ino == 0 && key_kind(key) == KEY_ORPHAN && item->size == 0 && key.lo <= INO_MAX) {
        fsck_ok(objects->check, numbers_append(&objects->marks, key.lo));
        return true;
    }
    if (ino == 0 || ino > INO_MAX)
        return false;
    if (ino != objects->object.inode.ino)
        begin_object(objects, ino);
    switch (key_kind(key)) {
    case KEY_INODE:
        return take_inode(&objects->object, item);
    case KEY_XATTR:
        return take_xattrs(objects, item);
    case KEY_NAME:
        return take_names(&objects->object);
    case KEY_DATA:
        return take_data(objects, item, value);
    default:
        return false;
    }
}

void objects_take(struct object_check *objects, const struct item *item, const uint8_t *value)
{
    const struct key key = item->node.key;
    if (take(objects, item, value)) {
        objects->object.has_items = true;
        return;
    }
    findings_add_file(objects->check, FSCK_STRAY, key_object(key),
                      "has a malformed or stray item, of kind %d and index %" PRIu64,
                      (int)key_kind(key), key.lo);
    edits_delete(objects->check, key);
}

void objects_finish(struct object_check *objects)
{
    if (!objects->check->failure)
        begin_object(objects, UINT64_MAX);
    numbers_free(&objects->marks);
    buffer_free(&objects->xattrs);
}
