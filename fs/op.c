#include "fs/op.h"

#include "fs/file.h"
#include "fs/tree.h"
#include "fs/xattr.h"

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

static int copy(const struct fs_call *call, const struct fs_op *op, struct fs_answer *answer)
{
    struct inode source;
    const int rc = inode_load(call, op->other_ino, &source);
    answer->count = op->length;
    return rc < 0 ? rc
                  : fs_copy(call, &source, op->other_offset, &answer->inode, op->offset,
                            &answer->count);
}

static int make_unnamed(const struct fs_call *call, const struct fs_op *op, struct inode *inode)
{
    const struct inode dir = *inode;
    const struct fs_new new = {S_IFREG | (op->mode & ALLPERMS), .umask = op->umask};
    return fs_make_unnamed(call, &dir, &new, inode);
}

int fs_perform_on_inode(const struct fs_call *call, const struct fs_op *op,
                        struct fs_answer *answer)
{
    struct inode *inode = &answer->inode;
    assert(op->code >= FS_GET_ATTRIBUTES && op->code < FS_BATCH && inode->ino == op->ino);
    answer->bytes.size = 0;
    switch (op->code) {
    case FS_SET_ATTRIBUTES:
        return fs_set_attributes(call, inode, op->flags, &op->attributes);
    case FS_READ:
        return read_bytes(call, op, answer);
    case FS_WRITE:
        return fs_write(call, inode, op->offset, op->data, op->size);
    case FS_ALLOCATE:
        return fs_allocate(call, inode, op->mode, op->offset, op->length);
    case FS_COPY:
        return copy(call, op, answer);
    case FS_MAKE_UNNAMED:
        return make_unnamed(call, op, inode);
    case FS_SET_FLAGS:
        return fs_set_flags(call, inode, op->flags);
    case FS_GET_XATTR:
        return fs_get_xattr(call, inode, op->name, &answer->bytes);
    case FS_LIST_XATTRS:
        return fs_list_xattrs(call, inode, call->uid == 0, &answer->bytes);
    case FS_SET_XATTR:
        return fs_change_xattr(call, inode, op->name, op->data, op->size, op->flags);
    case FS_REMOVE_XATTR:
        return fs_change_xattr(call, inode, op->name, NULL, 0, 0);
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
        return fs_make(call, place,
                       &(struct fs_new){op->mode, op->offset, op->other_name, op->umask}, inode);
    case FS_LINK:
        rc = inode_load(call, op->other_ino, inode);
        return rc < 0 ? rc : fs_link(call, place, inode, op->flags != 0);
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
