#include "fs/op.h"

#include "fs/file.h"
#include "fs/tree.h"
#include "fs/xattr.h"

static int set_attributes(const struct fs_call *call, const struct fs_op *op, struct inode *inode)
{
    const struct fs_attributes *wanted = &op->attributes;
    const int rc = op->flags & FS_SET_SIZE ? fs_truncate(call, inode, wanted->size) : 0;
    if (rc < 0)
        return rc;
    if (op->flags & FS_SET_MODE)
        inode->mode = (inode->mode & S_IFMT) | (wanted->mode & ALLPERMS);
    if (op->flags & FS_SET_UID)
        inode->uid = wanted->uid;
    if (op->flags & FS_SET_GID)
        inode->gid = wanted->gid;
    if (op->flags & (FS_SET_ATIME | FS_SET_ATIME_NOW))
        inode->atime = op->flags & FS_SET_ATIME_NOW ? call->now : wanted->atime;
    if (op->flags & (FS_SET_MTIME | FS_SET_MTIME_NOW))
        inode->mtime = op->flags & FS_SET_MTIME_NOW ? call->now : wanted->mtime;
    inode->ctime = call->now;
    return inode_save(call, inode);
}

/* There is room for a NUL after the bytes, as a link's target needs. */
static int read_bytes(const struct fs_call *call, const struct fs_op *op, struct fs_answer *answer)
{
    uint64_t length = op->size;
    int rc = buffer_reserve(&answer->bytes, op->size + 1);
    if (rc == 0)
        rc = fs_read(call, &answer->inode, op->offset, answer->bytes.bytes, &length);
    if (rc == 0)
        answer->bytes.size = (size_t)length;
    return rc;
}

int fs_perform_on_inode(const struct fs_call *call, const struct fs_op *op,
                        struct fs_answer *answer)
{
    struct inode *inode = &answer->inode;
    assert(op->code >= FS_GET_ATTRIBUTES && op->code < FS_BATCH && inode->ino == op->ino);
    answer->bytes.size = 0;
    switch (op->code) {
    case FS_SET_ATTRIBUTES:
        return set_attributes(call, op, inode);
    case FS_READ:
        return read_bytes(call, op, answer);
    case FS_WRITE:
        return fs_write(call, inode, op->offset, op->data, op->size);
    case FS_ALLOCATE:
        return fs_allocate(call, inode, op->mode, op->offset, op->length);
    case FS_GET_XATTR:
        return fs_get_xattr(call, inode, op->name, &answer->bytes);
    case FS_LIST_XATTRS:
        return fs_list_xattrs(call, inode, call->uid == 0, &answer->bytes);
    case FS_SET_XATTR:
        return fs_set_xattr(call, inode, op->name, op->data, op->size, op->flags);
    case FS_REMOVE_XATTR:
        return fs_remove_xattr(call, inode, op->name);
    default:
        return 0;
    }
}

static int perform_on_name(const struct fs_call *call, const struct fs_op *op, struct inode *inode)
{
    assert(op->name);
    const struct place place = {op->ino, name_of(op->name)};
    int rc;
    switch (op->code) {
    case FS_MAKE:
        return fs_make(call, place, &(struct fs_new){op->mode, op->offset, op->other_name}, inode);
    case FS_LINK:
        rc = inode_load(call, op->other_ino, inode);
        return rc < 0 ? rc : fs_link(call, place, inode);
    case FS_REMOVE:
        return fs_remove(call, place, S_ISDIR(op->mode));
    case FS_RENAME:
        return fs_rename(call, place, (struct place){op->other_ino, name_of(op->other_name)},
                         op->flags);
    default:
        return fs_lookup(call, place, inode);
    }
}

int fs_perform(const struct fs_call *call, const struct fs_op *op, struct fs_answer *answer)
{
    assert(op->code > FS_OWN && op->code < FS_BATCH);
    if (op->code < FS_GET_ATTRIBUTES)
        return perform_on_name(call, op, &answer->inode);
    const int rc = inode_load(call, op->ino, &answer->inode);
    return rc < 0 ? rc : fs_perform_on_inode(call, op, answer);
}
