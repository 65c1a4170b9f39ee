#include "cli/diff/scan.h"

#include "base/quote.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    FIRST_CAPACITY = 64,
    SHOWN_PATH_BYTES = 300,
};

static int rank(char byte)
{
    return byte == '/' ? 1 : (unsigned char)byte + (byte != '\0');
}

int diff_compare_paths(const char *left, const char *right)
{
    left += strcmp(left, ".") == 0;
    right += strcmp(right, ".") == 0;
    while (*left && *left == *right) {
        left++;
        right++;
    }
    return rank(*left) - rank(*right);
}

int diff_path_error(struct error *error, int code, const char *action, const char *path)
{
    char shown[SHOWN_PATH_BYTES] = "";
    FILE *out = fmemopen(shown, sizeof(shown) - 1, "w");
    if (out) {
        quote_for_people(out, path);
        (void)fclose(out);
    }
    return error_system(error, code, "cannot %s %s", action, shown);
}

static int compare_files(const void *left, const void *right)
{
    return diff_compare_paths(((const struct diff_file *)left)->path,
                              ((const struct diff_file *)right)->path);
}

struct diff_file *scan_find(const struct diff_tree *tree, const char *path, size_t length)
{
    char text[PATH_MAX];
    if (length >= sizeof(text) || tree->count == 0)
        return NULL;
    memcpy(text, path, length);
    text[length] = '\0';
    return bsearch(&(struct diff_file){.path = text}, tree->files, tree->count,
                   sizeof(struct diff_file), compare_files);
}

void scan_clear(struct diff_tree *tree)
{
    for (size_t i = 0; i < tree->count; i++)
        free(tree->files[i].path);
    free(tree->files);
    tree->files = NULL;
    tree->count = 0;
    tree->capacity = 0;
}

/* Returns 1 if the tree has the path, which is then its last file, and 0 if not. */
static int add(struct diff_tree *tree, const char *path)
{
    struct diff_file file = {0};
    if (fstatat(tree->fd, path, &file.status, AT_SYMLINK_NOFOLLOW) < 0)
        return errno == ENOENT ? 0 : -errno;
    if (tree->count == tree->capacity) {
        const size_t capacity = tree->capacity ? 2 * tree->capacity : FIRST_CAPACITY;
        struct diff_file *files = reallocarray(tree->files, capacity, sizeof(file));
        if (!files)
            return -ENOMEM;
        tree->files = files;
        tree->capacity = capacity;
    }
    file.path = strdup(path);
    if (!file.path)
        return -ENOMEM;
    tree->files[tree->count++] = file;
    return 1;
}

static int add_entries(struct diff_tree *tree, const char *parent, DIR *listing)
{
    const bool is_root = strcmp(parent, ".") == 0;
    for (;;) {
        errno = 0;
        const struct dirent *entry = readdir(listing);
        if (!entry)
            return -errno;
        if (strcmp(entry->d_name, ".") == 0 || strcmp(entry->d_name, "..") == 0)
            continue;
        char path[PATH_MAX];
        const int length = snprintf(path, sizeof(path), "%s%s%s", is_root ? "" : parent,
                                    is_root ? "" : "/", entry->d_name);
        const int result = length < PATH_MAX ? add(tree, path) : -ENAMETOOLONG;
        if (result < 0)
            return result;
    }
}

static int add_children(struct diff_tree *tree, const char *parent)
{
    const int fd = openat(tree->fd, parent, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    DIR *listing = fd < 0 ? NULL : fdopendir(fd);
    const int result = listing ? add_entries(tree, parent, listing) : -errno;
    if (listing)
        (void)closedir(listing);
    else if (fd >= 0)
        (void)close(fd);
    return result;
}

/* Adds all that is below the files from `first` on. The array is its own queue. */
static int add_descendants(struct diff_tree *tree, size_t first, struct error *error)
{
    for (size_t i = first; i < tree->count; i++) {
        const char *path = tree->files[i].path;
        const int result = S_ISDIR(tree->files[i].status.st_mode) ? add_children(tree, path) : 0;
        tree->files[i].unlisted = result == -EACCES;
        if (result < 0 && result != -EACCES)
            return diff_path_error(error, result, "list", path);
    }
    return 0;
}

static void sort(struct diff_tree *tree)
{
    if (tree->count > 0)
        qsort(tree->files, tree->count, sizeof(struct diff_file), compare_files);
}

static int scan_whole(struct diff_tree *tree, struct error *error)
{
    scan_clear(tree);
    int result = add(tree, ".");
    result = result < 0 ? diff_path_error(error, result, "examine", ".")
                        : add_descendants(tree, 0, error);
    sort(tree);
    return result;
}

struct walk {
    struct diff_tree *sides[2];
    char latest[PATH_MAX]; /* the last path that was visited */
    bool is_latest_final;  /* nothing below it is left to visit */
    struct error *error;
};

/* The directories above `path` are the same on both sides. */
static int visit(struct walk *walk, const char *path)
{
    const struct stat *found[2];
    size_t first[2];
    for (size_t i = 0; i < 2; i++) {
        struct diff_tree *tree = walk->sides[i];
        first[i] = tree->count;
        const int result = add(tree, path);
        if (result < 0)
            return result == -EACCES ? result
                                     : diff_path_error(walk->error, result, "examine", path);
        found[i] = result > 0 ? &tree->files[first[i]].status : NULL;
    }
    walk->is_latest_final = !found[0] || !found[1] || found[0]->st_ino != found[1]->st_ino ||
                            !S_ISDIR(found[0]->st_mode);
    int result = 0;
    for (size_t i = 0; i < 2 && result == 0 && walk->is_latest_final; i++)
        result = add_descendants(walk->sides[i], first[i], walk->error);
    return result;
}

static bool is_at_or_below(const char *path, const char *directory, size_t length)
{
    return strncmp(path, directory, length) == 0 && (path[length] == '/' || path[length] == '\0');
}

/* Visits each step of the path that no earlier path has. They come in order. */
static int descend(struct walk *walk, const char *path)
{
    if (strlen(path) >= PATH_MAX)
        return diff_path_error(walk->error, -ENAMETOOLONG, "examine", path);
    for (size_t length = 1; path[length - 1] != '\0'; length++) {
        if (walk->is_latest_final && is_at_or_below(path, walk->latest, strlen(walk->latest)))
            return 0;
        if ((path[length] != '/' && path[length] != '\0') ||
            is_at_or_below(walk->latest, path, length))
            continue;
        memcpy(walk->latest, path, length);
        walk->latest[length] = '\0';
        const int result = visit(walk, walk->latest);
        if (result < 0)
            return result;
    }
    return 0;
}

static int compare_strings(const void *left, const void *right)
{
    return diff_compare_paths(*(const char *const *)left, *(const char *const *)right);
}

/* -EACCES, with no text, if a directory on the way is closed to us. */
static int scan_scope(struct diff_tree *before, struct diff_tree *after,
                      const struct diff_scope *scope, struct error *error)
{
    const char **paths = calloc(scope->count + 1, sizeof(*paths));
    if (!paths)
        return error_system(error, -ENOMEM, "cannot compare the trees");
    for (size_t i = 0; i < scope->count; i++)
        paths[i] = scope->paths[i];
    qsort(paths, scope->count, sizeof(*paths), compare_strings);
    struct walk walk = {{before, after}, .error = error};
    int result = 0;
    for (size_t i = 0; i < scope->count && result == 0; i++)
        result = descend(&walk, paths[i]);
    free(paths);
    sort(before);
    sort(after);
    return result;
}

int scan_trees(struct diff_tree *before, struct diff_tree *after, const struct diff_scope *scope,
               struct error *error)
{
    scan_clear(before);
    scan_clear(after);
    int result = scope ? scan_scope(before, after, scope, error) : 0;
    if (scope && result != -EACCES)
        return result;
    result = scan_whole(before, error);
    return result < 0 ? result : scan_whole(after, error);
}
