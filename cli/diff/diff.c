#include "cli/diff/diff.h"

#include "base/idmap.h"
#include "cli/diff/content.h"
#include "cli/diff/match.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

const char *diff_kind_name(enum diff_kind kind)
{
    static const char *const names[DIFF_KINDS] = {"added", "modified", "renamed", "deleted"};
    assert(kind < DIFF_KINDS);
    return names[kind];
}

/* Adds `aspect` if a comparison has returned 1. */
static int note(struct diff_change *change, int differs, uint32_t aspect)
{
    if (differs == -EACCES)
        change->aspects |= DIFF_UNREADABLE;
    else if (differs > 0)
        change->aspects |= aspect;
    return differs < 0 && differs != -EACCES ? differs : 0;
}

static int find_aspects(const struct diff *diff, struct diff_change *change)
{
    const struct stat *old = &change->before->status;
    const struct stat *new = &change->after->status;
    if (old->st_ino != new->st_ino)
        change->aspects |= DIFF_REPLACED;
    else if (diff_same_time(old->st_ctim, new->st_ctim))
        return 0;
    if (old->st_mode != new->st_mode)
        change->aspects |= DIFF_MODE;
    if (old->st_uid != new->st_uid || old->st_gid != new->st_gid)
        change->aspects |= DIFF_OWNER;

    const struct content before = {diff->before.fd, change->before};
    const struct content after = {diff->after.fd, change->after};
    int result = note(change, content_differs(before, after), DIFF_CONTENT);
    if (!(change->aspects & DIFF_CONTENT) && !S_ISDIR(new->st_mode) &&
        !diff_same_time(old->st_mtim, new->st_mtim))
        change->aspects |= DIFF_TIME;
    if (result == 0)
        result = note(change, content_flags_differ(before, after), DIFF_FLAGS);
    return result < 0 ? result : note(change, content_xattrs_differ(before, after), DIFF_XATTRS);
}

static bool has_path_below(const struct diff_scope *known, const char *directory)
{
    const size_t length = strlen(directory);
    for (size_t i = 0; known && i < known->count; i++)
        if (strncmp(known->paths[i], directory, length) == 0 && known->paths[i][length] == '/')
            return true;
    return false;
}

/* A directory that we may not list is taken to hold no change, unless there is a sign of one. */
static int add_pair(struct diff *diff, const struct diff_file *after,
                    const struct diff_scope *known)
{
    struct diff_change change = {DIFF_MODIFIED, .before = after->partner, .after = after};
    if (strcmp(change.before->path, after->path) != 0) {
        change.kind = DIFF_RENAMED;
        change.carried = match_namesake(&diff->before, &diff->after, after) == change.before;
    }
    const int result = find_aspects(diff, &change);
    const bool unlisted = change.before->unlisted || after->unlisted;
    if (change.kind == DIFF_MODIFIED && change.aspects == 0 &&
        !(unlisted && has_path_below(known, after->path)))
        return result;
    if (unlisted)
        change.aspects |= DIFF_UNREADABLE;
    diff->changes[diff->count++] = change;
    return result;
}

/* What the other side's closed directory may hold is neither added nor deleted. */
static bool may_be_hidden(const struct diff_file *file, const struct diff_tree *own)
{
    for (const char *slash = file->path; (slash = strchr(slash, '/')); slash++) {
        const struct diff_file *above = scan_find(own, file->path, (size_t)(slash - file->path));
        if (above && above->partner && above->partner->unlisted)
            return true;
    }
    return false;
}

static void add_single(struct diff *diff, const struct diff_file *before,
                       const struct diff_file *after)
{
    const struct diff_file *file = after ? after : before;
    if (!may_be_hidden(file, after ? &diff->after : &diff->before))
        diff->changes[diff->count++] =
            (struct diff_change){after ? DIFF_ADDED : DIFF_DELETED,
                                 file->unlisted ? DIFF_UNREADABLE : 0, false, before, after};
}

static int compare_changes(const void *left, const void *right)
{
    const struct diff_change *one = left;
    const struct diff_change *other = right;
    const int order = diff_compare_paths(diff_subject(one)->path, diff_subject(other)->path);
    return order != 0 ? order : (one->after != NULL) - (other->after != NULL);
}

static int find_changes(struct diff *diff, const struct diff_scope *scope, bool everywhere,
                        struct error *error)
{
    int result = scan_trees(&diff->before, &diff->after, everywhere ? NULL : scope, error);
    if (result < 0)
        return result;
    free(diff->changes);
    diff->count = 0;
    diff->changes = calloc(diff->before.count + diff->after.count + 1, sizeof(*diff->changes));
    if (!diff->changes || match_trees(&diff->before, &diff->after) < 0)
        return error_system(error, -ENOMEM, "cannot compare the trees");

    for (size_t i = 0; i < diff->before.count; i++)
        if (!diff->before.files[i].partner)
            add_single(diff, &diff->before.files[i], NULL);
    for (size_t i = 0; i < diff->after.count; i++) {
        const struct diff_file *after = &diff->after.files[i];
        if (!after->partner)
            add_single(diff, NULL, after);
        else if ((result = add_pair(diff, after, scope)) < 0)
            return diff_path_error(error, result, "compare", after->path);
    }
    qsort(diff->changes, diff->count, sizeof(*diff->changes), compare_changes);
    return 0;
}

/* Counts the modified files of which every name has been found. One that it misses, as for lack of
 * memory, only costs a search. */
static uint64_t count_fully_found(const struct diff *diff)
{
    struct idmap names = {0}; /* inode: how many were found */
    for (size_t i = 0; i < diff->count; i++) {
        const struct diff_change *change = &diff->changes[i];
        if (change->before && change->after && !S_ISDIR(change->after->status.st_mode) &&
            !(change->aspects & DIFF_REPLACED) && (change->aspects & ~(uint32_t)DIFF_UNREADABLE))
            (void)idmap_ensure(&names, change->after->status.st_ino);
    }
    uint64_t count = 0;
    for (size_t i = 0; i < diff->after.count; i++) {
        const struct stat *status = &diff->after.files[i].status;
        struct idmap_slot *slot = idmap_find(&names, status->st_ino);
        count += slot && ++slot->number == status->st_nlink;
    }
    idmap_free(&names);
    return count;
}

int diff_trees(struct diff *diff, int before_fd, int after_fd, const struct diff_scope *scope,
               struct error *error)
{
    assert(before_fd >= 0 && after_fd >= 0);
    *diff = (struct diff){.before.fd = before_fd, .after.fd = after_fd};
    int result = find_changes(diff, scope, false, error);
    if (result == 0 && scope && count_fully_found(diff) < scope->modified_files)
        result = find_changes(diff, scope, true, error);
    if (result < 0)
        diff_free(diff);
    return result;
}

void diff_free(struct diff *diff)
{
    free(diff->changes);
    scan_clear(&diff->before);
    scan_clear(&diff->after);
    *diff = (struct diff){0};
}
