#include "cli/diff/match.h"

#include "base/idmap.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static struct diff_file *at_same_path(const struct diff_tree *before, const struct diff_file *file)
{
    return scan_find(before, file->path, strlen(file->path));
}

struct diff_file *match_namesake(const struct diff_tree *before, const struct diff_tree *after,
                                 const struct diff_file *file)
{
    const char *name = strrchr(file->path, '/');
    const struct diff_file *parent =
        name ? scan_find(after, file->path, (size_t)(name - file->path)) : NULL;
    if (!parent || !parent->partner)
        return at_same_path(before, file);
    char path[PATH_MAX];
    const int length = snprintf(path, sizeof(path), "%s%s", parent->partner->path, name);
    return scan_find(before, path, (size_t)length);
}

/* Does nothing unless both are free and of one type. `old` may be NULL. */
static void pair(struct diff_file *old, struct diff_file *new)
{
    if (!old || old->partner || new->partner ||
        (old->status.st_mode & S_IFMT) != (new->status.st_mode &S_IFMT))
        return;
    old->partner = new;
    new->partner = old;
}

static void pair_if_same_inode(struct diff_file *old, struct diff_file *new)
{
    if (old && old->status.st_ino == new->status.st_ino)
        pair(old, new);
}

/* `next` chains the free names of one inode. Links are an index + 1, and 0 ends the chain. */
static int pair_moved(const struct diff_tree *before, const struct diff_tree *after,
                      bool directories, uint64_t *next)
{
    struct idmap first = {0};
    for (size_t i = before->count; i-- > 0;) {
        const struct diff_file *old = &before->files[i];
        if (old->partner || S_ISDIR(old->status.st_mode) != directories)
            continue;
        struct idmap_slot *slot = idmap_ensure(&first, old->status.st_ino);
        if (!slot) {
            idmap_free(&first);
            return -ENOMEM;
        }
        next[i] = slot->number;
        slot->number = i + 1;
    }
    for (size_t i = 0; i < after->count; i++) {
        struct diff_file *new = &after->files[i];
        struct idmap_slot *slot = new->partner ? NULL : idmap_find(&first, new->status.st_ino);
        if (slot && slot->number != 0) {
            pair(&before->files[slot->number - 1], new);
            slot->number = next[slot->number - 1];
        }
    }
    idmap_free(&first);
    return 0;
}

int match_trees(const struct diff_tree *before, const struct diff_tree *after)
{
    uint64_t *next = calloc(before->count + 1, sizeof(*next));
    if (!next)
        return -ENOMEM;
    for (size_t i = 0; i < after->count; i++)
        pair_if_same_inode(at_same_path(before, &after->files[i]), &after->files[i]);
    /* Directories go first, so that the hard links of a file each stay with their own. */
    int result = pair_moved(before, after, true, next);
    for (size_t i = 0; i < after->count; i++)
        pair_if_same_inode(match_namesake(before, after, &after->files[i]), &after->files[i]);
    if (result == 0)
        result = pair_moved(before, after, false, next);
    for (size_t i = 0; i < after->count; i++)
        pair(match_namesake(before, after, &after->files[i]), &after->files[i]);
    for (size_t i = 0; i < after->count; i++)
        pair(at_same_path(before, &after->files[i]), &after->files[i]);
    free(next);
    return result;
}
