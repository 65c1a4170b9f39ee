#include "fs/attributes.h"

#include "fs/access.h"
#include "fs/acl.h"
#include "fs/file.h"
#include "fs/xattr.h"

#include <errno.h>

static bool has_format_2(const struct fs_call *call)
{
    return engine_format(txn_engine(call->txn)) >= 2;
}

static int set_mode(const struct fs_call *call, struct inode *inode, uint32_t mode)
{
    inode->mode = (inode->mode & S_IFMT) | (mode & ALLPERMS);
    if (!(inode->flags & INODE_HAS_ACL))
        return 0;
    struct buffer acl = {0};
    int rc = xattr_load_acl(call, inode, ACL_ACCESS_NAME, &acl);
    if (rc == 0) {
        acl_set_permissions(&acl, mode);
        rc = fs_set_xattr(call, inode, ACL_ACCESS_NAME, acl.bytes, acl.size, 0);
    }
    buffer_free(&acl);
    return rc;
}

/* A file that can only be appended to can still be touched. */
static bool forbids(const struct inode *inode, uint32_t flags)
{
    const uint32_t now = FS_SET_ATIME_NOW | FS_SET_MTIME_NOW;
    const uint32_t touch = now | FS_SET_ATIME | FS_SET_MTIME | FS_SET_CTIME;
    const bool is_touch = flags == 0 || ((flags & now) == now && !(flags & ~touch));
    return inode->flags & (is_touch ? INODE_IMMUTABLE : INODE_PROTECTED);
}

int fs_set_attributes(const struct fs_call *call, struct inode *inode, uint32_t flags,
                      const struct fs_attributes *wanted)
{
    int rc = forbids(inode, flags) ? -EPERM : 0;
    if (rc == 0 && (flags & FS_SET_SIZE))
        rc = fs_truncate(call, inode, wanted->size);
    if (rc == 0 && (flags & FS_SET_MODE))
        rc = set_mode(call, inode, wanted->mode);
    if (rc < 0)
        return rc;
    if (flags & FS_SET_UID)
        inode->uid = wanted->uid;
    if (flags & FS_SET_GID)
        inode->gid = wanted->gid;
    if (flags & (FS_SET_ATIME | FS_SET_ATIME_NOW))
        inode->atime = flags & FS_SET_ATIME_NOW ? call->now : wanted->atime;
    if (flags & (FS_SET_MTIME | FS_SET_MTIME_NOW))
        inode->mtime = flags & FS_SET_MTIME_NOW ? call->now : wanted->mtime;
    inode->ctime = call->now;
    return inode_save(call, inode);
}

int fs_set_flags(const struct fs_call *call, struct inode *inode, uint32_t flags)
{
    if ((flags & ~(uint32_t)INODE_USER_FLAGS) || !(S_ISREG(inode->mode) || S_ISDIR(inode->mode)))
        return -EOPNOTSUPP;
    const uint32_t changed = (inode->flags ^ flags) & INODE_USER_FLAGS;
    if (changed != 0 && !has_format_2(call))
        return -E_OLD_FORMAT;
    if (changed != 0 && (inode->flags & flags & INODE_IMMUTABLE))
        return -EPERM;
    inode->flags ^= changed;
    inode->ctime = call->now;
    return inode_save(call, inode);
}

/* With NULL it removes the list, if there is one. */
static int store_acl(const struct fs_call *call, struct inode *inode, uint32_t flag,
                     const struct buffer *acl)
{
    const char *name = flag == INODE_HAS_ACL ? ACL_ACCESS_NAME : ACL_DEFAULT_NAME;
    const bool had_one = inode->flags & flag;
    if (acl && !has_format_2(call))
        return -E_OLD_FORMAT;
    inode->flags = acl ? inode->flags | flag : inode->flags & ~flag;
    if (acl)
        return fs_set_xattr(call, inode, name, acl->bytes, acl->size, 0);
    inode->ctime = call->now;
    return had_one ? fs_remove_xattr(call, inode, name) : inode_save(call, inode);
}

static int change_acl(const struct fs_call *call, struct inode *inode, uint32_t flag,
                      const void *value, size_t length)
{
    const struct buffer acl = {(uint8_t *)value, length, length};
    if (S_ISLNK(inode->mode))
        return -EOPNOTSUPP;
    if (flag == INODE_HAS_DEFAULT_ACL && !S_ISDIR(inode->mode))
        return value ? -EACCES : 0;
    if (value && !acl_is_valid(value, length))
        return length > ACL_BYTES_MAX ? -E2BIG : -EINVAL;
    if (!value || flag == INODE_HAS_DEFAULT_ACL)
        return store_acl(call, inode, flag, value ? &acl : NULL);
    inode->mode = (inode->mode & ~(uint32_t)ACCESSPERMS) | acl_permissions(&acl);
    if ((inode->mode & S_ISGID) && !access_keeps_setgid(call, inode->gid))
        inode->mode &= ~(uint32_t)S_ISGID;
    return store_acl(call, inode, flag, acl_is_minimal(&acl) ? NULL : &acl);
}

int fs_change_xattr(const struct fs_call *call, struct inode *inode, const char *name,
                    const void *value, size_t length, uint32_t flags)
{
    if (inode->flags & INODE_PROTECTED)
        return -EPERM;
    const uint32_t acl_flag = xattr_acl_flag(name);
    if (acl_flag != 0)
        return change_acl(call, inode, acl_flag, value, length);
    return value ? fs_set_xattr(call, inode, name, value, length, flags)
                 : fs_remove_xattr(call, inode, name);
}

int fs_inherit_acl(const struct fs_call *call, const struct inode *dir, struct inode *inode)
{
    assert((dir->flags & INODE_HAS_DEFAULT_ACL) && !S_ISLNK(inode->mode));
    struct buffer acl = {0};
    int rc = xattr_load_acl(call, dir, ACL_DEFAULT_NAME, &acl);
    if (rc == 0 && S_ISDIR(inode->mode))
        rc = store_acl(call, inode, INODE_HAS_DEFAULT_ACL, &acl);
    if (rc == 0) {
        inode->mode &= ~(uint32_t)ACCESSPERMS | acl_permissions(&acl);
        acl_set_permissions(&acl, inode->mode);
        rc = store_acl(call, inode, INODE_HAS_ACL, acl_is_minimal(&acl) ? NULL : &acl);
    }
    buffer_free(&acl);
    return rc;
}
