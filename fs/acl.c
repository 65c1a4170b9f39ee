#include "fs/acl.h"

#include "base/codec.h"

enum {
    VERSION = 2,
    HEADER_BYTES = 4,
    ENTRY_BYTES = 8,
    MINIMAL_ENTRIES = 3,
    PERMISSIONS_AT = 2,
    ALL_PERMISSIONS = 7,
};

enum tag {
    TAG_OWNER = 0x01,
    TAG_USER = 0x02,
    TAG_OWNING_GROUP = 0x04,
    TAG_GROUP = 0x08,
    TAG_MASK = 0x10,
    TAG_OTHER = 0x20,
};

struct entry {
    uint32_t tag;
    uint32_t permissions;
    uint32_t id;
};

static size_t entry_count(size_t size)
{
    return (size - HEADER_BYTES) / ENTRY_BYTES;
}

static struct entry entry_at(const uint8_t *bytes, size_t index)
{
    struct decoder in = decoder_make(bytes + HEADER_BYTES + index * ENTRY_BYTES, ENTRY_BYTES);
    const uint32_t tag = decode_u16(&in);
    const uint32_t permissions = decode_u16(&in);
    return (struct entry){tag, permissions, decode_u32(&in)};
}

bool acl_is_valid(const uint8_t *bytes, size_t size)
{
    struct decoder in = decoder_make(bytes, size);
    if (size > ACL_BYTES_MAX || decode_u32(&in) != VERSION || decoder_left(&in) % ENTRY_BYTES != 0)
        return false;
    const uint32_t named = TAG_USER | TAG_GROUP;
    const uint32_t needed = TAG_OWNER | TAG_OWNING_GROUP | TAG_OTHER;
    uint32_t seen = 0;
    uint32_t last = 0;
    for (size_t i = 0; i < entry_count(size); i++) {
        const struct entry entry = entry_at(bytes, i);
        if (entry.tag == 0 || entry.tag > TAG_OTHER || (entry.tag & (entry.tag - 1)) != 0 ||
            entry.tag < last || (entry.tag == last && !(last & named)) ||
            entry.permissions > ALL_PERMISSIONS || ((entry.tag & named) && entry.id == UINT32_MAX))
            return false;
        seen |= last = entry.tag;
    }
    return (seen & needed) == needed && (!(seen & named) || (seen & TAG_MASK));
}

bool acl_has_hidden_id(const uint8_t *bytes, size_t size)
{
    for (size_t i = 0; size > HEADER_BYTES && i < entry_count(size); i++) {
        const struct entry entry = entry_at(bytes, i);
        if ((entry.tag & (TAG_USER | TAG_GROUP)) && entry.id == UINT32_MAX)
            return true;
    }
    return false;
}

bool acl_is_minimal(const struct buffer *acl)
{
    return entry_count(acl->size) == MINIMAL_ENTRIES;
}

/* The entries of the owner, the group class and the others. The second is the mask if there is one,
 * and is last but one either way. */
static size_t class_entry(const struct buffer *acl, uint32_t which)
{
    assert(acl->size >= HEADER_BYTES + MINIMAL_ENTRIES * ENTRY_BYTES && which < MINIMAL_ENTRIES);
    return which == 0 ? 0 : entry_count(acl->size) - MINIMAL_ENTRIES + which;
}

uint32_t acl_permissions(const struct buffer *acl)
{
    uint32_t mode = 0;
    for (uint32_t which = 0; which < MINIMAL_ENTRIES; which++)
        mode = mode << 3 | entry_at(acl->bytes, class_entry(acl, which)).permissions;
    return mode;
}

void acl_set_permissions(struct buffer *acl, uint32_t mode)
{
    for (uint32_t which = MINIMAL_ENTRIES; which-- > 0; mode >>= 3)
        acl->bytes[HEADER_BYTES + class_entry(acl, which) * ENTRY_BYTES + PERMISSIONS_AT] =
            mode & ALL_PERMISSIONS;
}

bool acl_allows(const struct buffer *acl, const struct acl_subject *subject, uint32_t wanted)
{
    const uint32_t mode = acl_permissions(acl);
    const uint32_t mask = mode >> 3 & ALL_PERMISSIONS;
    bool other_applies = true;
    for (size_t i = 0; i < entry_count(acl->size); i++) {
        const struct entry entry = entry_at(acl->bytes, i);
        const bool grants = (entry.permissions & mask & wanted) == wanted;
        if (entry.tag == TAG_USER && entry.id == subject->uid)
            return grants;
        if (entry.tag != TAG_GROUP && entry.tag != TAG_OWNING_GROUP)
            continue;
        const enum acl_answer member = subject->in_group(
            subject->context, entry.tag == TAG_GROUP ? entry.id : subject->owning_gid);
        if (member == ACL_YES && grants)
            return true;
        other_applies &= member == ACL_NO || grants;
    }
    return other_applies && (mode & wanted) == wanted;
}
