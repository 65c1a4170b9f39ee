/* POSIX access control lists, as the bytes of their extended attributes:
 *
 *   version:u32 (2), then entries of tag:u16 permissions:u16 id:u32, in the order of their tags
 *
 * All but the first two take a valid one. These are the rules alone: fs/attributes.h stores them.
 */
#ifndef FS_ACL_H
#define FS_ACL_H

#include "base/buffer.h"

#include <stdbool.h>

#define ACL_ACCESS_NAME "system.posix_acl_access"
#define ACL_DEFAULT_NAME "system.posix_acl_default"

enum {
    ACL_BYTES_MAX = 4096 /* the kernel reads no more: 511 entries */
};

bool acl_is_valid(const uint8_t *bytes, size_t size);
/* Whether it names the id -1, as which a user namespace shows those that it lacks. */
bool acl_has_hidden_id(const uint8_t *bytes, size_t size);

/* The permission bits that it stands for. */
uint32_t acl_permissions(const struct buffer *acl);
/* Whether those bits say all that it does. */
bool acl_is_minimal(const struct buffer *acl);
/* As chmod(2) changes it. */
void acl_set_permissions(struct buffer *acl, uint32_t mode);

enum acl_answer {
    ACL_NO,
    ACL_YES,
    ACL_UNKNOWN
};

struct acl_subject {
    uint32_t uid;
    uint32_t owning_gid; /* the file's */
    enum acl_answer (*in_group)(const void *context, uint32_t gid);
    const void *context;
};

/* For a subject that is not the file's owner. Groups that are unknown never count in its favour. */
bool acl_allows(const struct buffer *acl, const struct acl_subject *subject, uint32_t wanted);

#endif
