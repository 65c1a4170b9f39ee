/* Access control lists. An input is a mode, then entries of three bytes, which are widened. */
#include "base/codec.h"
#include "fs/acl.h"

#include <assert.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static enum acl_answer is_unknown(const void *context, uint32_t gid)
{
    (void)context;
    (void)gid;
    return ACL_UNKNOWN;
}

static enum acl_answer is_in_mask(const void *groups, uint32_t gid)
{
    return *(const uint32_t *)groups >> gid % 4 & 1 ? ACL_YES : ACL_NO;
}

/* What is allowed whatever the groups must be allowed for each choice of them. */
static void check_unknown_groups(const struct buffer *acl, uint32_t wanted)
{
    if (!acl_allows(acl, &(struct acl_subject){1, 2, is_unknown, NULL}, wanted))
        return;
    for (uint32_t groups = 0; groups < 16; groups++)
        assert(acl_allows(acl, &(struct acl_subject){1, 2, is_in_mask, &groups}, wanted));
}

/* Most steps keep to the order of the tags, so that many lists are valid. */
static size_t compose(const uint8_t *data, size_t size, uint8_t bytes[ACL_BYTES_MAX])
{
    struct encoder out = encoder_make(bytes, ACL_BYTES_MAX);
    encode_u32(&out, 2);
    uint32_t tag = 1;
    for (size_t i = 0; i + 3 <= size && tag <= 0x20 && encoder_room(&out) >= 8; i += 3) {
        const bool is_raw = data[i] >= 248;
        encode_u32(&out, is_raw ? data[i + 1] * 0x101U : tag | (data[i + 1] & 7U) << 16);
        encode_u32(&out, data[i + 2] % 4);
        if ((tag != 0x02 && tag != 0x08) || data[i] % 2)
            tag *= 2;
    }
    return (size_t)(out.at - bytes);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    assert(!acl_has_hidden_id(data, size) || !acl_is_valid(data, size));
    uint8_t bytes[ACL_BYTES_MAX];
    struct buffer acl = {bytes, size > 0 ? compose(data + 1, size - 1, bytes) : 0, sizeof(bytes)};
    if (!acl_is_valid(acl.bytes, acl.size))
        return 0;
    for (uint32_t wanted = 1; wanted < 8; wanted++)
        check_unknown_groups(&acl, wanted);
    const uint32_t mode = data[0] * 2U;
    acl_set_permissions(&acl, mode);
    assert(acl_is_valid(acl.bytes, acl.size) && acl_permissions(&acl) == mode);
    return 0;
}
