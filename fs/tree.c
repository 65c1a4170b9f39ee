#include "fs/tree.h"

#include "fs/access.h"
#include "fs/attributes.h"
#include "fs/stream.h"
#include "lapsefs_ioctl.h"

#include <errno.h>
#include <stdio.h>

/* A name, its directory, and what it names. */
struct site {
    struct place place;
    struct inode dir;
    struct inode inode; /* ino 0: nothing */
};

int fs_find_in(const struct fs_call *call, const struct inode *dir, struct name name,
               struct inode *inode)
{
    *inode = (struct inode){.ino = 0};
    if (!S_ISDIR(dir->mode))
        return -ENOTDIR;
    if (dir->links == 0)
        return -ENOENT;
    if (fs_is_mount_point(call, dir->ino))
        return -EXDEV;
    struct dir_entry entry = {.ino = 0};
    int rc = access_check(call, dir, ACCESS_SEARCH);
    if (rc == 0)
        rc = dir_find(call, dir->ino, name, &entry);
    if (rc < 0 || entry.ino == 0)
        return rc;
    rc = inode_load(call, entry.ino, inode);
    return rc == -E_NO_INODE ? -EIO : rc;
}

static int survey(const struct fs_call *call, struct place place, struct site *site)
{
    *site = (struct site){.place = place};
    const int rc = inode_load(call, place.dir, &site->dir);
    return rc < 0 ? rc : fs_find_in(call, &site->dir, place.name, &site->inode);
}

static int survey_existing(const struct fs_call *call, struct place place, struct site *site)
{
    const int rc = survey(call, place, site);
    return rc == 0 && site->inode.ino == 0 ? -ENOENT : rc;
}

static int check_new_name(const struct fs_call *call, const struct site *site)
{
    if (site->inode.ino != 0)
        return -EEXIST;
    if (name_equal(site->place.name, name_of(LAPSEFS_HIDDEN_NAME)) ||
        (site->dir.flags & INODE_IMMUTABLE))
        return -EPERM;
    return access_check(call, &site->dir, ACCESS_WRITE | ACCESS_SEARCH);
}

/* Points the site's name at `inode`, or at nothing, and keeps its directory's counts. */
static int bind(const struct fs_call *call, const struct site *site, const struct inode *inode)
{
    assert(site->dir.ino == site->place.dir && S_ISDIR(site->dir.mode));
    assert(inode || site->inode.ino != 0);
    const struct dir_entry entry = {site->place.name, inode ? inode->ino : 0,
                                    inode ? inode->mode & S_IFMT : 0};
    struct inode dir = {.ino = 0}; /* afresh: a rename may have two sites in one directory */
    int rc = dir_set(call, site->place.dir, &entry);
    if (rc == 0)
        rc = inode_load(call, site->place.dir, &dir);
    if (rc < 0)
        return rc;
    dir.size += (uint64_t)(entry.ino != 0) - (site->inode.ino != 0);
    dir.links += (uint32_t)S_ISDIR(entry.type) - S_ISDIR(site->inode.mode);
    inode_touch(call, &dir);
    return inode_save(call, &dir);
}

static int drop_link(const struct fs_call *call, struct inode *inode)
{
    assert(inode->ino != 0);
    inode->links = S_ISDIR(inode->mode) ? 0 : inode->links - 1;
    inode->ctime = call->now;
    const int rc = inode_save(call, inode);
    return rc == 0 && inode->links == 0 ? inode_mark_orphan(call, inode->ino) : rc;
}

int fs_lookup(const struct fs_call *call, struct place place, struct inode *inode)
{
    struct site site;
    const int rc = survey_existing(call, place, &site);
    *inode = site.inode;
    return rc;
}

static struct inode new_inode(const struct fs_call *call, uint32_t mode, uint64_t place)
{
    struct engine *engine = txn_engine(call->txn);
    return (struct inode){
        .ino = engine_new_id(engine),
        .mode = mode,
        .uid = call->uid,
        .gid = call->gid,
        .links = S_ISDIR(mode) ? 2 : 1,
        .place = place,
        .atime = call->now,
        .mtime = call->now,
        .ctime = call->now,
        .btime = engine_format(engine) >= 2 ? call->now : (struct timespec){0},
    };
}

int fs_make_root(const struct fs_call *call)
{
    struct inode root = new_inode(call, S_IFDIR | 0755, INODE_ROOT);
    root.ino = INODE_ROOT;
    return inode_save(call, &root);
}

static void inherit_group(const struct fs_call *call, const struct inode *dir, struct inode *inode)
{
    inode->gid = dir->gid;
    if (S_ISDIR(inode->mode))
        inode->mode |= S_ISGID;
    else if ((inode->mode & S_ISGID) && !access_keeps_setgid(call, inode->gid))
        inode->mode &= ~(uint32_t)S_ISGID;
}

static int write_target(const struct fs_call *call, const char *target, struct inode *link)
{
    link->size = strlen(target);
    if (link->size > TREE_LINK_TARGET_BYTES_MAX)
        return -ENAMETOOLONG;
    return stream_write(stream_of_data(call, link), 0, (const uint8_t *)target, link->size);
}

/* Makes and saves an inode that is to be in `dir`. */
static int make_inode(const struct fs_call *call, const struct inode *dir, const struct fs_new *new,
                      struct inode *inode)
{
    assert(!S_ISLNK(new->mode) || new->target);
    const bool inherits_acl = (dir->flags & INODE_HAS_DEFAULT_ACL) && !S_ISLNK(new->mode);
    const uint32_t mode = inherits_acl ? new->mode : new->mode & ~(new->umask &ACCESSPERMS);
    *inode = new_inode(call, mode, S_ISDIR(mode) ? dir->ino : new->device);
    if (S_ISREG(mode) || S_ISDIR(mode))
        inode->flags = dir->flags & INODE_INHERITED;
    if (dir->mode & S_ISGID)
        inherit_group(call, dir, inode);
    int rc = S_ISLNK(mode) ? write_target(call, new->target, inode) : 0;
    if (rc == 0)
        rc = inode_save(call, inode);
    return rc == 0 && inherits_acl ? fs_inherit_acl(call, dir, inode) : rc;
}

int fs_make(const struct fs_call *call, struct place place, const struct fs_new *new,
            struct inode *inode)
{
    struct site site;
    int rc = survey(call, place, &site);
    if (rc == 0)
        rc = check_new_name(call, &site);
    if (rc == 0)
        rc = make_inode(call, &site.dir, new, inode);
    return rc < 0 ? rc : bind(call, &site, inode);
}

int fs_make_unnamed(const struct fs_call *call, const struct inode *dir, const struct fs_new *new,
                    struct inode *inode)
{
    assert(S_ISREG(new->mode));
    if (!S_ISDIR(dir->mode))
        return -ENOTDIR;
    if (dir->links == 0 || (dir->flags & INODE_IMMUTABLE))
        return -EPERM;
    int rc = fs_is_mount_point(call, dir->ino)
                 ? -EXDEV
                 : access_check(call, dir, ACCESS_WRITE | ACCESS_SEARCH);
    if (rc == 0)
        rc = make_inode(call, dir, new, inode);
    return rc < 0 ? rc : drop_link(call, inode);
}

int fs_link(const struct fs_call *call, struct place place, struct inode *inode, bool unnamed)
{
    assert(inode->ino != 0);
    if (S_ISDIR(inode->mode) || (inode->flags & INODE_PROTECTED))
        return -EPERM;
    if ((inode->links == 0 && !unnamed) || inode->links >= TREE_LINKS_MAX)
        return inode->links == 0 ? -ENOENT : -EMLINK;
    struct site site;
    int rc = survey(call, place, &site);
    if (rc == 0)
        rc = check_new_name(call, &site);
    if (rc == 0 && inode->links == 0)
        rc = inode_unmark_orphan(call, inode);
    inode->links++;
    inode->ctime = call->now;
    if (rc == 0)
        rc = inode_save(call, inode);
    return rc < 0 ? rc : bind(call, &site, inode);
}

static int check_removal(const struct fs_call *call, const struct site *site, bool directory)
{
    const int rc = access_check_removal(call, &site->dir, &site->inode);
    if (rc < 0)
        return rc;
    if (S_ISDIR(site->inode.mode) != directory)
        return directory ? -ENOTDIR : -EISDIR;
    if (fs_is_mount_point(call, site->inode.ino))
        return -EBUSY;
    return directory ? dir_check_empty(call, site->inode.ino) : 0;
}

int fs_remove(const struct fs_call *call, struct place place, bool directory)
{
    struct site site;
    int rc = survey_existing(call, place, &site);
    if (rc == 0)
        rc = check_removal(call, &site, directory);
    if (rc == 0)
        rc = bind(call, &site, NULL);
    return rc < 0 ? rc : drop_link(call, &site.inode);
}

/* Whether what `site` names may move into `dir`. The walk up reads every ancestor, so of two
 * transactions that would make a cycle together, one conflicts. */
static int check_move(const struct fs_call *call, const struct site *site, const struct inode *dir)
{
    assert(site->inode.ino != 0 && S_ISDIR(dir->mode));
    int rc = access_check_removal(call, &site->dir, &site->inode);
    if (rc == 0 && fs_is_mount_point(call, site->inode.ino))
        rc = -EBUSY;
    if (rc < 0 || !S_ISDIR(site->inode.mode) || site->dir.ino == dir->ino)
        return rc;
    struct inode above = *dir;
    for (uint64_t left = txn_engine(call->txn)->next_id; above.ino != INODE_ROOT; left--) {
        if (above.ino == site->inode.ino)
            return -EINVAL;
        rc = left > 0 ? inode_load(call, above.place, &above) : -EIO;
        if (rc < 0)
            return rc;
    }
    return access_check(call, &site->inode, ACCESS_WRITE);
}

static int move(const struct fs_call *call, struct inode inode, const struct site *to)
{
    if (S_ISDIR(inode.mode))
        inode.place = to->place.dir;
    inode.ctime = call->now;
    const int rc = inode_save(call, &inode);
    return rc < 0 ? rc : bind(call, to, &inode);
}

static int exchange(const struct fs_call *call, const struct site *from, const struct site *to)
{
    assert(from->inode.ino != 0 && to->inode.ino != 0);
    int rc = check_move(call, to, &from->dir);
    if (rc == 0)
        rc = move(call, from->inode, to);
    return rc < 0 ? rc : move(call, to->inode, from);
}

static int replace(const struct fs_call *call, const struct site *from, struct site *to)
{
    assert(from->inode.ino != 0 && from->inode.ino != to->inode.ino);
    const bool occupied = to->inode.ino != 0;
    int rc =
        occupied ? check_removal(call, to, S_ISDIR(from->inode.mode)) : check_new_name(call, to);
    if (rc == 0)
        rc = bind(call, from, NULL);
    if (rc == 0)
        rc = move(call, from->inode, to);
    return rc == 0 && occupied ? drop_link(call, &to->inode) : rc;
}

int fs_rename(const struct fs_call *call, struct place from, struct place to, uint32_t flags)
{
    if (flags != RENAME_EXCHANGE && (flags & ~(uint32_t)(RENAME_NOREPLACE | RENAME_WHITEOUT)))
        return -EINVAL;
    struct site source;
    struct site target = {.place = to};
    int rc = survey_existing(call, from, &source);
    if (rc == 0)
        rc = (flags == RENAME_EXCHANGE ? survey_existing : survey)(call, to, &target);
    if (rc < 0)
        return rc;
    if ((flags & RENAME_NOREPLACE) && target.inode.ino != 0)
        return -EEXIST;
    if (source.inode.ino == target.inode.ino)
        return 0;
    rc = check_move(call, &source, &target.dir);
    if (rc < 0)
        return rc;
    if (flags == RENAME_EXCHANGE)
        return exchange(call, &source, &target);
    rc = replace(call, &source, &target);
    struct inode whiteout; /* device 0, 0 */
    return rc == 0 && (flags & RENAME_WHITEOUT)
               ? fs_make(call, from, &(struct fs_new){.mode = S_IFCHR}, &whiteout)
               : rc;
}
