#include "fsck/edits.h"

#include "fsck/content.h"
#include "fsck/segments.h"

struct edit {
    struct keymap_node node;
    struct item *item; /* NULL: it is deleted */
};

static struct edit *edit_of(struct keymap_node *node)
{
    return CONTAINER_OF(node, struct edit, node);
}

const struct item *edits_get(struct check *check, struct key key)
{
    const struct edit *edit = edit_of(keymap_find(&check->edits, key));
    if (edit)
        return edit->item;
    const size_t index = segments_find(check, key);
    struct content *content = &check->probed[index % CHECK_PROBED_SEGMENTS];
    content_load(check, segments_at(check, index), content);
    return item_of(keymap_find(&content->items, key));
}

void edits_put(struct check *check, const struct record *record)
{
    struct item *item;
    if (!fsck_ok(check, item_redo(NULL, record, &item)))
        return;
    struct edit *edit = edit_of(keymap_find(&check->edits, record->key));
    if (!edit) {
        edit = malloc(sizeof(*edit));
        if (!edit) {
            free(item);
            fsck_ok(check, -ENOMEM);
            return;
        }
        *edit = (struct edit){.node.key = record->key};
        keymap_insert(&check->edits, &edit->node);
    }
    free(edit->item);
    edit->item = item;
}

void edits_delete(struct check *check, struct key key)
{
    edits_put(check, &(struct record){.type = RECORD_DELETE, .key = key});
}

bool edits_get_inode(struct check *check, uint64_t ino, struct inode *inode)
{
    const struct item *item = edits_get(check, inode_key(ino));
    return fsck_ok(check, item && inode_decode(item, inode) ? 0 : -EIO);
}

void edits_put_inode(struct check *check, const struct inode *inode)
{
    uint8_t bytes[INODE_BYTES_MAX];
    const uint32_t size = inode_encode(inode, bytes);
    edits_put(check, &(struct record){.type = RECORD_PUT,
                                      .key = inode_key(inode->ino),
                                      .bytes = bytes,
                                      .length = size});
}

struct inode edits_new_inode(const struct check *check, uint64_t ino, uint32_t type)
{
    const struct timespec now = check->options->now;
    return (struct inode){
        .ino = ino,
        .mode = type | (S_ISDIR(type) ? S_IRWXU : S_IRUSR | S_IWUSR),
        .links = S_ISDIR(type) ? 2 : 1,
        .place = S_ISDIR(type) ? INODE_ROOT : 0,
        .atime = now,
        .mtime = now,
        .ctime = now,
    };
}

struct dir_entry edits_find_name(struct check *check, uint64_t dir, struct name name)
{
    return dir_entry_in(edits_get(check, dir_key(check->volume.name_seed, dir, name)), name);
}

/* Rewrites the names at `key` without `gone` and with `added`, either of which may be NULL, and
 * without a malformed end. */
static void rewrite_names(struct check *check, struct key key, const struct dir_entry *gone,
                          const struct dir_entry *added)
{
    uint8_t value[2 * BLOCK_BYTES];
    struct encoder out = encoder_make(value, sizeof(value));
    struct decoder in = dir_decoder(edits_get(check, key));
    for (struct dir_entry entry; dir_next(&in, &entry);) {
        if (gone && entry.ino == gone->ino && name_equal(entry.name, gone->name))
            gone = NULL;
        else
            dir_encode_entry(&out, &entry);
    }
    if (added)
        dir_encode_entry(&out, added);
    const uint32_t length = (uint32_t)(out.at - value);
    if (fsck_ok(check, length <= BLOCK_BYTES ? 0 : -EOVERFLOW))
        edits_put(check, &(struct record){.type = length > 0 ? RECORD_PUT : RECORD_DELETE,
                                          .key = key,
                                          .bytes = value,
                                          .length = length});
}

static void count_name(struct check *check, uint64_t dir, uint32_t type, int32_t change)
{
    struct inode inode;
    if (!edits_get_inode(check, dir, &inode))
        return;
    inode.size += (uint64_t)(int64_t)change;
    inode.links += S_ISDIR(type) ? (uint32_t)change : 0;
    edits_put_inode(check, &inode);
}

void edits_bind(struct check *check, uint64_t dir, const struct dir_entry *entry)
{
    rewrite_names(check, dir_key(check->volume.name_seed, dir, entry->name), NULL, entry);
    count_name(check, dir, entry->type, 1);
}

void edits_unbind(struct check *check, struct key key, const struct dir_entry *entry)
{
    rewrite_names(check, key, entry, NULL);
    if (entry)
        count_name(check, key_object(key), entry->type, -1);
}

bool edits_apply(struct check *check, struct content *content, bool salvage)
{
    const struct key_range range = content->segment->range;
    bool any = false;
    for (struct keymap_node *node = keymap_seek(&check->edits, range.first);
         node && key_range_holds(range, node->key); node = keymap_next(node)) {
        struct edit *edit = edit_of(node);
        if (item_is_external(edit->item) && !salvage)
            continue;
        struct keymap_node *old = keymap_find(&content->items, node->key);
        if (old)
            keymap_remove(&content->items, old);
        free(item_of(old));
        if (edit->item)
            keymap_insert(&content->items, &edit->item->node);
        edit->item = NULL;
        any = true;
    }
    return any;
}

static void free_edit(struct keymap_node *node)
{
    free(edit_of(node)->item);
    free(edit_of(node));
}

void edits_free(struct check *check)
{
    keymap_clear(&check->edits, free_edit);
}
