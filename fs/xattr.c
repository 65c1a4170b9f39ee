#include "fs/xattr.h"

#include "fs/acl.h"
#include "fs/stream.h"

#include <errno.h>
#include <sys/xattr.h>

struct xattr {
    size_t start; /* of the entry in the stream */
    size_t end;
    const uint8_t *name;
    const uint8_t *value;
    uint32_t name_length;
    uint32_t length;
};

static bool has_prefix(const void *name, size_t length, const char *prefix)
{
    return length >= strlen(prefix) && memcmp(name, prefix, strlen(prefix)) == 0;
}

static bool has_name(const struct xattr *xattr, const char *name)
{
    return xattr->name_length == strlen(name) && has_prefix(xattr->name, xattr->name_length, name);
}

uint32_t xattr_acl_flag(const char *name)
{
    if (strcmp(name, ACL_ACCESS_NAME) == 0)
        return INODE_HAS_ACL;
    return strcmp(name, ACL_DEFAULT_NAME) == 0 ? INODE_HAS_DEFAULT_ACL : 0;
}

static int check_name(const char *name)
{
    static const char *const spaces[] = {"user.", "trusted.", "security."};
    const size_t length = strlen(name);
    if (length > UINT8_MAX)
        return -ERANGE;
    for (size_t i = 0; i < ARRAY_COUNT(spaces); i++) {
        if (has_prefix(name, length, spaces[i]))
            return length > strlen(spaces[i]) ? 0 : -EINVAL;
    }
    return xattr_acl_flag(name) != 0 ? 0 : -EOPNOTSUPP;
}

static struct stream stream_of(const struct fs_call *call, const struct inode *inode)
{
    return (struct stream){call->txn, key_make(inode->ino, KEY_XATTR, 0), NULL};
}

static int load(const struct fs_call *call, const struct inode *inode, struct buffer *all)
{
    if (inode->xattr_bytes > XATTR_TOTAL_BYTES_MAX)
        return -EIO;
    const int rc = buffer_reserve(all, inode->xattr_bytes);
    if (rc < 0)
        return rc;
    all->size = inode->xattr_bytes;
    return stream_read(stream_of(call, inode), 0, all->bytes, all->size);
}

/* Moves to the entry after `xattr`, which starts zeroed. -ENODATA at the end. */
static int next(const struct buffer *all, struct xattr *xattr)
{
    assert(xattr->end <= all->size);
    xattr->start = xattr->end;
    if (xattr->start == all->size)
        return -ENODATA;
    struct decoder in = decoder_make(all->bytes + xattr->start, all->size - xattr->start);
    xattr->name_length = decode_u8(&in);
    xattr->name = decode_bytes(&in, xattr->name_length);
    xattr->length = decode_bounded(&in, XATTR_VALUE_BYTES_MAX);
    xattr->value = decode_bytes(&in, xattr->length);
    xattr->end = all->size - decoder_left(&in);
    return in.failed ? -EIO : 0;
}

bool xattr_is_well_formed(const struct buffer *all)
{
    struct xattr xattr = {.start = 0};
    int rc = 0;
    while (rc == 0)
        rc = next(all, &xattr);
    return rc == -ENODATA;
}

static int find(const struct fs_call *call, const struct inode *inode, const char *name,
                struct buffer *all, struct xattr *xattr)
{
    *xattr = (struct xattr){.start = 0};
    int rc = check_name(name);
    if (rc == 0)
        rc = load(call, inode, all);
    while (rc == 0 && (rc = next(all, xattr)) == 0) {
        if (has_name(xattr, name))
            break;
    }
    return rc;
}

int fs_get_xattr(const struct fs_call *call, const struct inode *inode, const char *name,
                 struct buffer *out)
{
    struct buffer all = {0};
    struct xattr xattr;
    int rc = find(call, inode, name, &all, &xattr);
    if (rc == 0)
        rc = buffer_append(out, xattr.value, xattr.length);
    buffer_free(&all);
    return rc;
}

int xattr_load_acl(const struct fs_call *call, const struct inode *inode, const char *name,
                   struct buffer *acl)
{
    assert(acl->size == 0 && (inode->flags & xattr_acl_flag(name)));
    const int rc = fs_get_xattr(call, inode, name, acl);
    return rc == -ENODATA || (rc == 0 && !acl_is_valid(acl->bytes, acl->size)) ? -EIO : rc;
}

uint32_t xattr_acl_flags_in(const struct buffer *all)
{
    static const char *const names[] = {ACL_ACCESS_NAME, ACL_DEFAULT_NAME};
    uint32_t flags = 0;
    for (struct xattr xattr = {.start = 0}; next(all, &xattr) == 0;) {
        for (size_t i = 0; i < ARRAY_COUNT(names); i++) {
            if (has_name(&xattr, names[i]) && acl_is_valid(xattr.value, xattr.length))
                flags |= xattr_acl_flag(names[i]);
        }
    }
    return flags;
}

int fs_list_xattrs(const struct fs_call *call, const struct inode *inode, bool trusted,
                   struct buffer *out)
{
    struct buffer all = {0};
    struct xattr xattr = {.start = 0};
    int rc = load(call, inode, &all);
    while (rc == 0 && (rc = next(&all, &xattr)) == 0) {
        if (!trusted && has_prefix(xattr.name, xattr.name_length, "trusted."))
            continue;
        rc = buffer_append(out, xattr.name, xattr.name_length);
        if (rc == 0)
            rc = buffer_append(out, "", 1);
    }
    buffer_free(&all);
    return rc == -ENODATA ? 0 : rc;
}

/* Saves the stream without the entry `gone`, which may be empty. */
static int save(const struct fs_call *call, struct inode *inode, struct buffer *all,
                const struct xattr *gone)
{
    assert(gone->start <= gone->end && gone->end <= all->size);
    memmove(all->bytes + gone->start, all->bytes + gone->end, all->size - gone->end);
    const size_t size = all->size - (gone->end - gone->start);
    if (size > XATTR_TOTAL_BYTES_MAX)
        return -ENOSPC;
    const struct stream stream = stream_of(call, inode);
    int rc = stream_write(stream, gone->start, all->bytes + gone->start, size - gone->start);
    if (rc == 0)
        rc = stream_clear(stream, size, XATTR_TOTAL_BYTES_MAX);
    inode->xattr_bytes = (uint32_t)size;
    inode->ctime = call->now;
    return rc < 0 ? rc : inode_save(call, inode);
}

static int append(struct buffer *all, const char *name, const void *value, size_t length)
{
    assert(strlen(name) <= UINT8_MAX);
    const size_t size = 1 + strlen(name) + varint_bytes(length) + length;
    const int rc = length > XATTR_VALUE_BYTES_MAX ? -E2BIG : buffer_reserve(all, size);
    if (rc < 0)
        return rc;
    struct encoder out = encoder_make(all->bytes + all->size, size);
    encode_u8(&out, (uint8_t)strlen(name));
    encode_bytes(&out, name, strlen(name));
    encode_varint(&out, length);
    encode_bytes(&out, value, length);
    all->size += size;
    return 0;
}

int fs_set_xattr(const struct fs_call *call, struct inode *inode, const char *name,
                 const void *value, size_t length, uint32_t flags)
{
    struct buffer all = {0};
    struct xattr old;
    int rc = find(call, inode, name, &all, &old);
    if (rc == 0 && (flags & XATTR_CREATE))
        rc = -EEXIST;
    else if (rc == 0 || (rc == -ENODATA && !(flags & XATTR_REPLACE)))
        rc = append(&all, name, value, length);
    if (rc == 0)
        rc = save(call, inode, &all, &old);
    buffer_free(&all);
    return rc;
}

int fs_remove_xattr(const struct fs_call *call, struct inode *inode, const char *name)
{
    struct buffer all = {0};
    struct xattr old;
    int rc = find(call, inode, name, &all, &old);
    if (rc == 0)
        rc = save(call, inode, &all, &old);
    buffer_free(&all);
    return rc;
}
