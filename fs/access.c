#include "fs/access.h"

#include "fs/acl.h"
#include "fs/xattr.h"

#include <errno.h>

static bool has_power(const struct fs_call *call, enum fs_power power)
{
    return !call->identity || call->identity->has_power(call->identity->context, power);
}

static enum fs_membership membership(const struct fs_call *call, uint32_t gid)
{
    return gid == call->gid ? FS_IN_GROUP : call->identity->in_group(call->identity->context, gid);
}

static bool mode_allows(const struct fs_call *call, const struct inode *inode, uint32_t wanted)
{
    if (call->uid == inode->uid)
        return (inode->mode >> 6 & wanted) == wanted;
    const bool group = (inode->mode >> 3 & wanted) == wanted;
    const bool other = (inode->mode & wanted) == wanted;
    if (group == other)
        return group;
    const enum fs_membership member = membership(call, inode->gid);
    return member != FS_GROUPS_UNKNOWN && (member == FS_IN_GROUP ? group : other);
}

static enum acl_answer is_in_group(const void *call, uint32_t gid)
{
    static const enum acl_answer answers[] = {
        [FS_NOT_IN_GROUP] = ACL_NO, [FS_IN_GROUP] = ACL_YES, [FS_GROUPS_UNKNOWN] = ACL_UNKNOWN};
    return answers[membership(call, gid)];
}

static int check_acl(const struct fs_call *call, const struct inode *inode, uint32_t wanted)
{
    const struct acl_subject subject = {call->uid, inode->gid, is_in_group, call};
    struct buffer acl = {0};
    int rc = xattr_load_acl(call, inode, ACL_ACCESS_NAME, &acl);
    if (rc == 0 && !acl_allows(&acl, &subject, wanted))
        rc = -EACCES;
    buffer_free(&acl);
    return rc;
}

/* As in Linux, a list whose mask is empty is passed over. */
bool access_needs_acl(const struct fs_call *call, const struct inode *inode)
{
    return (inode->flags & INODE_HAS_ACL) && call->uid != inode->uid && (inode->mode & S_IRWXG) &&
           !has_power(call, FS_OVERRIDE_MODES);
}

int access_check(const struct fs_call *call, const struct inode *inode, uint32_t wanted)
{
    if (!call->identity)
        return 0;
    if (access_needs_acl(call, inode))
        return check_acl(call, inode, wanted);
    return mode_allows(call, inode, wanted) || has_power(call, FS_OVERRIDE_MODES) ? 0 : -EACCES;
}

int access_check_removal(const struct fs_call *call, const struct inode *dir,
                         const struct inode *victim)
{
    int rc = dir->flags & INODE_IMMUTABLE ? -EPERM
                                          : access_check(call, dir, ACCESS_WRITE | ACCESS_SEARCH);
    if (rc == 0 && ((dir->flags | victim->flags) & INODE_PROTECTED))
        rc = -EPERM;
    if (rc < 0 || !(dir->mode & S_ISVTX) || call->uid == dir->uid || call->uid == victim->uid)
        return rc;
    return has_power(call, FS_ACT_AS_OWNER) ? 0 : -EPERM;
}

int access_check_follow(const struct fs_call *call, const struct inode *dir,
                        const struct inode *link)
{
    const bool shared = (dir->mode & S_ISVTX) && (dir->mode & S_IWOTH);
    return call->identity && shared && link->uid != call->uid && link->uid != dir->uid ? -EACCES
                                                                                       : 0;
}

int access_check_size(const struct fs_call *call, uint64_t bytes)
{
    return call->identity && bytes > call->identity->size_limit(call->identity->context) ? -EFBIG
                                                                                         : 0;
}

bool access_keeps_setgid(const struct fs_call *call, uint32_t gid)
{
    return !call->identity || membership(call, gid) == FS_IN_GROUP ||
           has_power(call, FS_KEEP_SETID);
}

uint32_t access_mode_after_chown(const struct fs_call *call, const struct inode *inode)
{
    uint32_t mode = inode->mode;
    if ((mode & S_ISGID) && ((mode & S_IXGRP) || !access_keeps_setgid(call, inode->gid)))
        mode &= ~(uint32_t)S_ISGID;
    return mode & ~(uint32_t)S_ISUID;
}

uint32_t access_mode_after_write(const struct fs_call *call, const struct inode *inode)
{
    if (!(inode->mode & (S_ISUID | S_ISGID)) || has_power(call, FS_KEEP_SETID))
        return inode->mode;
    return access_mode_after_chown(call, inode);
}
