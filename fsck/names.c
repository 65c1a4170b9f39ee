#include "fsck/names.h"

#include "fsck/content.h"
#include "fsck/edits.h"
#include "fsck/findings.h"
#include "fsck/objects.h"
#include "fsck/segments.h"

static bool is_legal(struct name name)
{
    return !memchr(name.bytes, '/', name.length) && !memchr(name.bytes, '\0', name.length) &&
           !name_equal(name, name_of(".")) && !name_equal(name, name_of(".."));
}

/* Why the name must go, or NULL. */
static const char *fault_of(struct check *check, const struct item *item,
                            const struct dir_entry *entry, const struct node *node)
{
    const struct key key = item->node.key;
    if (!is_legal(entry->name))
        return "is not a legal name";
    if (S_ISDIR(node->type) && (node->parent != 0 || node->ino == INODE_ROOT))
        return "is a second name of a directory";
    const bool in_place =
        key_equal(key, dir_key(check->volume.name_seed, key_object(key), entry->name));
    bool repeated = !in_place && edits_find_name(check, key_object(key), entry->name).ino != 0;
    struct decoder in = dir_decoder(item);
    for (struct dir_entry other; dir_next(&in, &other) && other.name.bytes != entry->name.bytes;)
        repeated |= name_equal(other.name, entry->name);
    return repeated ? "is in its directory twice" : NULL;
}

static void check_entry(struct check *check, const struct item *item, const struct dir_entry *entry)
{
    const struct key key = item->node.key;
    const uint64_t dir = key_object(key);
    struct node *node = objects_find(check, entry->ino);
    const char *fault = node ? fault_of(check, item, entry, node) : "is lost: its inode is gone";
    if (fault) {
        findings_add_name(check, node ? FSCK_NAME : FSCK_LOST_INODE, dir, entry->name, fault);
        edits_unbind(check, key, entry);
        return;
    }

    const uint64_t hash = dir_key(check->volume.name_seed, dir, entry->name).lo;
    if (hash != key.lo || entry->type != node->type) {
        findings_add_name(check, FSCK_NAME, dir, entry->name,
                          hash != key.lo ? "is not where its hash puts it"
                                         : "has another type than its inode");
        edits_unbind(check, key, entry);
        edits_bind(check, dir, &(struct dir_entry){entry->name, entry->ino, node->type});
    }
    node->links_excess -= !S_ISDIR(node->type);
    if (node->parent == 0) {
        node->parent = dir;
        node->hash = hash;
    }
}

static void check_item(struct check *check, const struct item *item)
{
    struct node *dir = objects_find(check, key_object(item->node.key));
    if (!dir || !S_ISDIR(dir->type))
        return; /* it is reported as stray */
    struct decoder in = dir_decoder(item);
    for (struct dir_entry entry; dir_next(&in, &entry);) {
        dir->size_excess--;
        dir->links_excess -= S_ISDIR(entry.type);
        check_entry(check, item, &entry);
    }
    if (in.failed || item->size == 0) {
        findings_add_file(check, FSCK_STRAY, dir->ino, "has a malformed name");
        edits_unbind(check, item->node.key, NULL);
    }
}

void fsck_check_names(struct check *check)
{
    for (size_t i = 0; i < segments_count(check) && !check->failure; i++) {
        if (!segments_at(check, i)->has_names)
            continue;
        findings_progress(check, "Checking names", i, segments_count(check));
        content_load(check, segments_at(check, i), &check->walked);
        for (struct keymap_node *node = keymap_first(&check->walked.items); node;
             node = keymap_next(node)) {
            if (key_kind(node->key) == KEY_NAME)
                check_item(check, item_of(node));
        }
    }
}
