#include "fsck/links.h"

#include "fsck/edits.h"
#include "fsck/findings.h"
#include "fsck/objects.h"

#include <stdio.h>

#define LOST_AND_FOUND "lost+found"

enum {
    NAME_BYTES_MAX = 48
};

static void cut_cycle(struct check *check, struct node *node)
{
    const struct key key = key_make(node->parent, KEY_NAME, node->hash);
    struct decoder in = dir_decoder(edits_get(check, key));
    for (struct dir_entry entry; dir_next(&in, &entry);) {
        if (entry.ino != node->ino)
            continue;
        char name[DIR_NAME_BYTES_MAX];
        entry.name.bytes = memcpy(name, entry.name.bytes, entry.name.length);
        findings_add_name(check, FSCK_NAME, node->parent, entry.name,
                          "is a directory inside itself");
        edits_unbind(check, key, &entry);
        break;
    }
    node->parent = 0;
}

/* Afterwards the way up from `start` ends, at the root or at a directory without a name. */
static void climb(struct check *check, struct node *start)
{
    struct node *node = start;
    for (; node && node->reach == REACH_UNKNOWN; node = objects_find(check, node->parent))
        node->reach = REACH_CLIMBING;
    struct node *cycle = node && node->reach == REACH_CLIMBING ? node : NULL;
    for (node = start; node && node->reach == REACH_CLIMBING;
         node = objects_find(check, node->parent))
        node->reach = REACH_KNOWN;
    if (cycle)
        cut_cycle(check, cycle);
}

/* The first of BASE, BASE.1, BASE.2 and so on that is free, or that has the given type. */
static struct dir_entry choose_name(struct check *check, uint64_t dir, const char *base,
                                    uint32_t type, char name[NAME_BYTES_MAX])
{
    (void)snprintf(name, NAME_BYTES_MAX, "%s", base);
    for (uint32_t nth = 1;; nth++) {
        const struct dir_entry entry = edits_find_name(check, dir, name_of(name));
        if (entry.ino == 0 || (type != 0 && entry.type == type))
            return entry;
        (void)snprintf(name, NAME_BYTES_MAX, "%s.%" PRIu32, base, nth);
    }
}

static uint64_t ensure_lost_and_found(struct check *check)
{
    char name[NAME_BYTES_MAX];
    struct dir_entry entry = choose_name(check, INODE_ROOT, LOST_AND_FOUND, S_IFDIR, name);
    if (entry.ino == 0) {
        const struct inode inode = edits_new_inode(check, check->totals.next_id++, S_IFDIR);
        entry = (struct dir_entry){entry.name, inode.ino, S_IFDIR};
        check->totals.objects++;
        edits_put_inode(check, &inode);
        edits_bind(check, INODE_ROOT, &entry);
    }
    return entry.ino;
}

static void report_counts(struct check *check, const struct node *node, bool misplaced)
{
    if (node->links_excess != 0)
        findings_add_file(check, FSCK_COUNT, node->ino, "its count of links is off by %+" PRId32,
                          (int32_t)node->links_excess);
    if (node->size_excess != 0)
        findings_add_file(check, FSCK_COUNT, node->ino, "its count of names is off by %+" PRId64,
                          (int64_t)node->size_excess);
    if (misplaced)
        findings_add_file(check, FSCK_COUNT, node->ino,
                          "takes inode %" PRIu64 " for its parent, which it is not", node->place);
}

/* *lost_and_found is the inode of that directory, or 0 until that is needed. */
static void check_node(struct check *check, struct node *node, uint64_t *lost_and_found)
{
    uint64_t parent = node->ino == INODE_ROOT ? INODE_ROOT : node->parent;
    if (parent == 0 && node->deleted)
        return;
    const bool misplaced = S_ISDIR(node->type) && node->place != parent;
    if (parent == 0) {
        char base[NAME_BYTES_MAX / 2];
        char name[NAME_BYTES_MAX];
        (void)snprintf(base, sizeof(base), "#%" PRIu64, node->ino);
        parent = *lost_and_found =
            *lost_and_found != 0 ? *lost_and_found : ensure_lost_and_found(check);
        const struct name chosen = choose_name(check, parent, base, 0, name).name;
        findings_add_file(check, FSCK_NAMELESS, node->ino,
                          "has no name; it belongs in " LOST_AND_FOUND " as %s", name);
        edits_bind(check, parent, &(struct dir_entry){chosen, node->ino, node->type});
        node->links_excess -= !S_ISDIR(node->type);
    } else if (node->links_excess == 0 && node->size_excess == 0 && !misplaced) {
        return;
    } else if (!node->remade) {
        report_counts(check, node, misplaced);
    }

    struct inode inode;
    if (!edits_get_inode(check, node->ino, &inode))
        return;
    const struct inode before = inode;
    inode.links -= node->links_excess;
    inode.size -= node->size_excess;
    if (S_ISDIR(node->type))
        inode.place = parent;
    if (inode.links != before.links || inode.size != before.size || inode.place != before.place)
        edits_put_inode(check, &inode);
}

void fsck_check_links(struct check *check)
{
    struct node *nodes = BUFFER_ITEMS(&check->nodes, struct node);
    const size_t count = BUFFER_COUNT(&check->nodes, struct node);
    for (size_t i = 0; i < count; i++) {
        if (S_ISDIR(nodes[i].type))
            climb(check, &nodes[i]);
    }
    uint64_t lost_and_found = 0;
    for (size_t i = 0; i < count && !check->failure; i++)
        check_node(check, &nodes[i], &lost_and_found);
}
