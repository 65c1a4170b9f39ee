#include "cli/run/mounts/layout.h"

#include "include/lapsefs_ioctl.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <libmount.h>
#include <limits.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define MOUNTINFO "/proc/self/mountinfo"
#define IN_VIEW_MARK "/" LAPSEFS_HIDDEN_NAME "/"
#define NAMELESS_MARK "//deleted" /* ends the root of a mount whose source has lost its name */

/* The rest of `path` below `directory`, or NULL if it lies elsewhere. Both are absolute. */
static const char *below(const char *directory, const char *path)
{
    size_t length = strcmp(directory, "/") == 0 ? 0 : strlen(directory);
    if (strncmp(directory, path, length) != 0)
        return NULL;
    if (path[length] == '/')
        return path + length + 1;
    return path[length] == '\0' ? path + length : NULL;
}

/* Asks statx for no field, which sends no request to a server and works on other users' FUSE
 * mounts. */
static int identify(int dirfd, const char *path, struct statx *out)
{
    int flags = AT_NO_AUTOMOUNT | AT_STATX_DONT_SYNC | AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH;
    return statx(dirfd, path, flags, 0, out) < 0 ? -errno : 0;
}

/* 1 if the mount's path leads to it; 0 if it is mounted over, or we may not go there. */
static int is_in_sight(struct libmnt_fs *mount, struct statx *found, struct error *error)
{
    int result = identify(AT_FDCWD, mnt_fs_get_target(mount), found);
    if (result == -ENOENT || result == -ENOTDIR || result == -EACCES)
        return 0;
    if (result < 0)
        return error_system(error, result, "cannot examine the mount at %s",
                            mnt_fs_get_target(mount));
    return found->stx_mnt_id == (uint64_t)mnt_fs_get_id(mount);
}

bool layout_covers(const struct layout *layout, const char *path)
{
    for (size_t i = 0; i < layout->count; i++)
        if (layout->layers[i].source && below(layout->layers[i].target, path))
            return true;
    return false;
}

static void strand(struct layer *layer)
{
    free(layer->source);
    layer->source = NULL;
    layer->stranded = true;
}

/* Until the base is chosen, a layer's source is absolute within the store. */
static int add_layer(struct layout *layout, struct libmnt_fs *mount, bool of_store,
                     struct error *error)
{
    struct statx root;
    int result = is_in_sight(mount, &root, error);
    if (result <= 0)
        return result;
    struct layer *layer = &layout->layers[layout->count++];
    layer->target = strdup(mnt_fs_get_target(mount));
    layer->source = of_store ? strdup(mnt_fs_get_root(mount)) : NULL;
    if (!layer->target || (of_store && !layer->source))
        return error_system(error, -ENOMEM, "cannot survey the mounts");
    layer->mount_id = root.stx_mnt_id;
    layer->ino = root.stx_ino;
    layer->nameless = of_store && strstr(layer->source, NAMELESS_MARK);
    if (layer->nameless)
        strand(layer);
    result = mnt_optstr_get_flags(mnt_fs_get_vfs_options(mount), &layer->flags,
                                  mnt_get_builtin_optmap(MNT_LINUX_MAP));
    return result < 0 ? error_system(error, result, "cannot read " MOUNTINFO) : 0;
}

static int add_layers(struct layout *layout, struct libmnt_table *table, struct libmnt_iter *iter,
                      dev_t store, struct error *error)
{
    struct libmnt_fs *mount;
    int result = 0;
    while (result == 0 && mnt_table_next_fs(table, iter, &mount) == 0)
        if (mnt_fs_get_devno(mount) == store)
            result = add_layer(layout, mount, true, error);

    mnt_reset_iter(iter, MNT_ITER_FORWARD);
    while (result == 0 && mnt_table_next_fs(table, iter, &mount) == 0)
        if (mnt_fs_get_devno(mount) != store && layout_covers(layout, mnt_fs_get_target(mount)))
            result = add_layer(layout, mount, false, error);
    return result;
}

static int read_mounts(struct layout *layout, dev_t store, struct error *error)
{
    struct libmnt_table *table = mnt_new_table_from_file(MOUNTINFO);
    if (!table)
        return error_set(error, -ENOENT, "cannot read " MOUNTINFO "; mount /proc");
    struct libmnt_iter *iter = mnt_new_iter(MNT_ITER_FORWARD);
    layout->layers = calloc((size_t)mnt_table_get_nents(table) + 1, sizeof(struct layer));
    int result = iter && layout->layers ? add_layers(layout, table, iter, store, error)
                                        : error_system(error, -ENOMEM, "cannot survey the mounts");
    mnt_free_iter(iter);
    mnt_unref_table(table);
    return result;
}

static int compare_targets(const void *left, const void *right)
{
    return strcmp(((const struct layer *)left)->target, ((const struct layer *)right)->target);
}

/* The widest mount, and of those the least restricted: a copy can always be restricted further. */
static bool is_better_base(const struct layer *layer, const struct layer *base)
{
    if (!base)
        return true;
    if (strcmp(layer->source, base->source) != 0)
        return below(layer->source, base->source) != NULL;
    return (base->flags & ~layer->flags & (MS_RDONLY | MS_NOEXEC | MS_NOSUID | MS_NODEV)) != 0;
}

static int choose_base(struct layout *layout, struct error *error)
{
    struct layer *end = layout->layers + layout->count;
    const struct layer *base = NULL;
    for (const struct layer *layer = layout->layers; layer < end; layer++)
        if (layer->source && is_better_base(layer, base))
            base = layer;
    if (!base || strcmp(base->target, "/") == 0)
        return error_set(error, -EXDEV,
                         "the store that holds %s has no mount point that can be covered: it is "
                         "the root directory, is mounted over, or is out of your reach",
                         layout->cwd);

    for (const struct layer *layer = layout->layers; layer < end; layer++)
        if (layer->source && !below(base->source, layer->source))
            return error_set(error, -EXDEV,
                             "%s and %s show separate parts of one store, so a transaction cannot "
                             "cover both; mount a directory that holds the two, or unmount one",
                             base->target, layer->target);

    if (strstr(layout->cwd, IN_VIEW_MARK))
        return error_set(
            error, -EXDEV,
            "%s is in a program's transaction, which absolute paths would leave; a run "
            "nests only in another run",
            layout->cwd);

    layout->is_nested = strstr(base->source, IN_VIEW_MARK);
    size_t prefix = strlen(base->source);
    for (struct layer *layer = layout->layers; layer < end; layer++) {
        if (layer->source) {
            const char *rest = layer->source + prefix + (layer->source[prefix] == '/');
            memmove(layer->source, rest, strlen(rest) + 1);
        }
    }
    layout->base = base;
    return 0;
}

int layout_survey(struct layout *layout, struct error *error)
{
    *layout = (struct layout){.cwd = getcwd(NULL, 0)};
    if (!layout->cwd && errno == ENOENT)
        return error_set(error, -ENOENT,
                         "the working directory has been removed or moved; change to it by its "
                         "present name");
    struct statx here = {0};
    int result = layout->cwd ? identify(AT_FDCWD, "", &here) : -errno;
    if (result < 0)
        return error_system(error, result, "cannot find the working directory");
    if (!(here.stx_mask & STATX_MNT_ID))
        return error_set(error, -ENOSYS, "running a command needs Linux 5.8 or later");
    layout->device = makedev(here.stx_dev_major, here.stx_dev_minor);
    layout->cwd_ino = here.stx_ino;
    result = read_mounts(layout, layout->device, error);
    if (result < 0)
        return result;
    qsort(layout->layers, layout->count, sizeof(struct layer), compare_targets);
    return choose_base(layout, error);
}

void layout_free(struct layout *layout)
{
    for (size_t i = 0; i < layout->count; i++) {
        free(layout->layers[i].target);
        free(layout->layers[i].source);
    }
    free(layout->layers);
    free(layout->cwd);
    *layout = (struct layout){0};
}

static char *join(const char *directory, const char *name)
{
    bool slash = *directory && *name && strcmp(directory, "/") != 0;
    char *path;
    return asprintf(&path, "%s%s%s", directory, slash ? "/" : "", name) < 0 ? NULL : path;
}

/* As realpath, but the last component is not followed, and the first absent one is the last. */
static char *resolve_name(const char *path)
{
    char parent[PATH_MAX];
    char name[PATH_MAX];
    char resolved[PATH_MAX];
    if (*path == '\0' || snprintf(parent, sizeof(parent), "%s", path) >= PATH_MAX) {
        errno = *path ? ENAMETOOLONG : ENOENT;
        return NULL;
    }
    for (;;) {
        memcpy(name, parent, strlen(parent) + 1);
        const char *last = basename(name);
        if (strcmp(last, ".") == 0 || strcmp(last, "..") == 0 || strcmp(last, "/") == 0)
            return realpath(parent, NULL);
        const char *directory = dirname(parent);
        memmove(parent, directory, strlen(directory) + 1);
        if (realpath(parent, resolved))
            return join(resolved, last);
        if (errno != ENOENT)
            return NULL;
    }
}

/* The name of an absolute path, relative to the base. -EXDEV if the view will not hold it. */
static int name_in_view(const struct layout *layout, const char *absolute, char **out)
{
    const struct layer *holder = NULL;
    const char *rest = "";
    for (size_t i = 0; i < layout->count; i++) {
        const char *found = below(layout->layers[i].target, absolute);
        if (found) {
            holder = &layout->layers[i];
            rest = found;
        }
    }
    if (!holder || !holder->source)
        return -EXDEV;
    *out = join(holder->source, *holder->source || *rest ? rest : ".");
    return *out ? 0 : -ENOMEM;
}

int layout_locate(const struct layout *layout, const char *path, char **out, struct error *error)
{
    char *absolute = resolve_name(path);
    int result = absolute ? name_in_view(layout, absolute, out) : -errno;
    free(absolute);
    if (result == -EXDEV)
        return error_set(error, result, "cannot lock '%s': it is outside the store at %s", path,
                         layout->base->target);
    return result < 0 ? error_system(error, result, "cannot lock '%s'", path) : 0;
}

/* -EAGAIN if the name leads to another inode, or to none. */
static int check_name(int view_fd, const char *name, uint64_t ino)
{
    struct statx found;
    int result = identify(view_fd, name, &found);
    if (result == 0)
        return found.stx_ino == ino ? 0 : -EAGAIN;
    return result == -ENOENT || result == -ENOTDIR || result == -ELOOP ? -EAGAIN : result;
}

static int match_cwd(const struct layout *layout, int view_fd, struct error *error)
{
    char *name = NULL;
    int result = name_in_view(layout, layout->cwd, &name);
    if (result == 0)
        result = check_name(view_fd, name, layout->cwd_ino);
    free(name);
    if (result == -EAGAIN || result == -EXDEV)
        return error_set(error, -EAGAIN,
                         "the working directory is no longer at %s; change to it by its present "
                         "name",
                         layout->cwd);
    if (result < 0)
        return error_system(error, result, "cannot enter %s in the transaction", layout->cwd);
    return 0;
}

int layout_match(struct layout *layout, int view_fd, bool last, struct error *error)
{
    for (size_t i = 0; i < layout->count; i++) {
        struct layer *layer = &layout->layers[i];
        int result = layer->source ? check_name(view_fd, layer->source, layer->ino) : 0;
        if (layer != layout->base && (result == -EACCES || (result == -EAGAIN && last)))
            strand(layer);
        else if (result < 0)
            return error_system(error, result, "cannot bring the mount at %s into the transaction",
                                layer->target);
    }
    return match_cwd(layout, view_fd, error);
}
