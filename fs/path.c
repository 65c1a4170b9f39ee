#include "fs/path.h"

#include "fs/access.h"
#include "fs/file.h"

#include <errno.h>

enum {
    LINKS_FOLLOWED_MAX = 40
};

struct walk {
    const struct fs_call *call;
    const char *rest;
    struct inode dir;
    uint64_t depth; /* of `dir` below the root */
    uint32_t links;
    char spliced[2 * PATH_BYTES_MAX]; /* holds `rest`, at its end, once a link is followed */
};

static const char *skip_slashes(const char *path)
{
    while (*path == '/')
        path++;
    return path;
}

static struct name take_name(struct walk *walk)
{
    const char *start = walk->rest;
    walk->rest = strchrnul(start, '/');
    return (struct name){start, (size_t)(walk->rest - start)};
}

static int follow_link(struct walk *walk, struct inode *link)
{
    assert(S_ISLNK(link->mode));
    const size_t rest_size = strlen(walk->rest) + 1;
    uint64_t length = link->size;
    if (++walk->links > LINKS_FOLLOWED_MAX || walk->call->follows_no_links)
        return -ELOOP;
    if (length > sizeof(walk->spliced) - rest_size)
        return -ENAMETOOLONG;
    char *rest = memmove(walk->spliced + sizeof(walk->spliced) - rest_size, walk->rest, rest_size);
    walk->rest = rest - length;
    int rc = access_check_follow(walk->call, &walk->dir, link);
    if (rc == 0)
        rc = fs_read(walk->call, link, 0, rest - length, &length);
    return rc == 0 && *walk->rest == '/' ? -EXDEV : rc;
}

static int step_dots(struct walk *walk, bool up, struct resolved *resolved)
{
    int rc = access_check(walk->call, &walk->dir, ACCESS_SEARCH);
    if (rc == 0 && up)
        rc = walk->depth-- > 0 ? inode_load(walk->call, walk->dir.place, &walk->dir) : -EXDEV;
    resolved->place = (struct place){walk->dir.ino, {resolved->name, 0}};
    resolved->inode = walk->dir;
    return rc;
}

static int step_name(struct walk *walk, struct name name, bool last, bool follow,
                     struct resolved *resolved)
{
    assert(name.length > 0);
    if (name.length > DIR_NAME_BYTES_MAX)
        return -ENAMETOOLONG;
    memcpy(resolved->name, name.bytes, name.length);
    resolved->place = (struct place){walk->dir.ino, {resolved->name, name.length}};
    const int rc = fs_find_in(walk->call, &walk->dir, name, &resolved->inode);
    if (rc < 0)
        return rc;
    if (resolved->inode.ino == 0)
        return last ? 0 : -ENOENT;
    if (S_ISLNK(resolved->inode.mode) && (follow || !last))
        return follow_link(walk, &resolved->inode);
    if (!S_ISDIR(resolved->inode.mode))
        return last && !resolved->wants_dir ? 0 : -ENOTDIR;
    walk->dir = resolved->inode;
    walk->depth++;
    return 0;
}

static bool leads_to(const struct shortcut *shortcut, const char *path)
{
    return shortcut->prefix && strncmp(path, shortcut->prefix, shortcut->length) == 0 &&
           path[shortcut->length] != '\0' && path[shortcut->length] != '/';
}

/* Drops a shortcut that does not lead its way. */
static int start_walk(struct walk *walk, const struct fs_call *call, uint64_t root,
                      struct shortcut *shortcut, const char *path)
{
    walk->call = call;
    walk->links = 0;
    if (leads_to(shortcut, path)) {
        walk->rest = path + shortcut->length;
        walk->depth = shortcut->depth;
        walk->dir = shortcut->dir;
        return 0;
    }
    shortcut->prefix = NULL;
    walk->rest = path;
    walk->depth = 0;
    return inode_load(call, root, &walk->dir);
}

int fs_resolve_next(const struct fs_call *call, uint64_t root, struct shortcut *shortcut,
                    const char *path, bool follow, struct resolved *resolved)
{
    if (*path == '\0' || *path == '/')
        return *path ? -EXDEV : -ENOENT;
    if (strnlen(path, PATH_BYTES_MAX) == PATH_BYTES_MAX)
        return -ENAMETOOLONG;
    struct walk walk;
    int rc = start_walk(&walk, call, root, shortcut, path);
    while (rc == 0 && *(walk.rest = skip_slashes(walk.rest)) != '\0') {
        const struct name name = take_name(&walk);
        const bool last = *skip_slashes(walk.rest) == '\0';
        const size_t length = walk.links == 0 ? (size_t)(name.bytes - path) : 0;
        resolved->wants_dir = *walk.rest == '/';
        if (last && walk.links == 0 && (!shortcut->prefix || length != shortcut->length))
            *shortcut = (struct shortcut){path, length, walk.dir, walk.depth};
        if (name_equal(name, name_of(".")) || name_equal(name, name_of("..")))
            rc = step_dots(&walk, name.length == 2, resolved);
        else
            rc = step_name(&walk, name, last, follow, resolved);
    }
    return rc;
}

int fs_resolve(const struct fs_call *call, uint64_t root, const char *path, bool follow,
               struct resolved *resolved)
{
    struct shortcut none;
    none.prefix = NULL;
    return fs_resolve_next(call, root, &none, path, follow, resolved);
}

/* Others must not be held up by someone who could not change the thing anyway. */
static int check_lock(const struct fs_call *call, const struct resolved *resolved)
{
    const struct inode *inode = &resolved->inode;
    const bool mode_counts = !S_ISLNK(inode->mode); /* a link's is always 0777 */
    if (inode->ino != 0 && inode->uid == call->uid)
        return 0;
    int rc = inode->ino != 0 && mode_counts ? access_check(call, inode, ACCESS_WRITE) : -EACCES;
    if (rc != -EACCES)
        return rc;
    struct inode dir;
    rc = inode_load(call, resolved->place.dir, &dir);
    return rc < 0 ? rc : access_check(call, &dir, ACCESS_WRITE);
}

struct lockable {
    const struct fs_call *call;
    uint64_t root;
    const char *path;
    struct resolved *resolved;
};

static int find_lockable(void *context)
{
    const struct lockable *wanted = context;
    const int rc = fs_resolve(wanted->call, wanted->root, wanted->path, false, wanted->resolved);
    return rc < 0 ? rc : check_lock(wanted->call, wanted->resolved);
}

int fs_lock(const struct fs_call *call, uint64_t root, const char *path)
{
    assert(!txn_is(call->txn, TXN_INSTANT));
    /* Finding the name does not count as reading it. If it did, two transactions that want the
     * same lock would each hold a shared one, or an outdated read, by the time that they queue. */
    struct txn *txn = call->txn;
    struct resolved resolved = {.wants_dir = false};
    if (txn_is(txn, TXN_READ_ONLY))
        return -EROFS;
    for (struct txn *level = txn; level; level = txn_parent(level))
        txn_advance(level);
    int rc = txn_run_untracked(txn, find_lockable, &(struct lockable){call, root, path, &resolved});
    if (rc == 0 && resolved.place.name.length > 0)
        rc = txn_lock(txn, dir_key(engine_name_seed(txn_engine(txn)), resolved.place.dir,
                                   resolved.place.name));
    if (rc == 0 && resolved.inode.ino != 0)
        rc = txn_lock(txn, inode_key(resolved.inode.ino));
    return rc;
}
