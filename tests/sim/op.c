#include "tests/sim/op.h"

#include "base/checksum.h"
#include "base/codec.h"
#include "base/util.h"
#include "tests/sim/verdict.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

const char *const op_xattr_names[OP_XATTRS] = {"user.a", "user.ab", "trusted.c"};
const char *const op_acl_names[OP_ACLS] = {"system.posix_acl_access", "system.posix_acl_default"};

size_t op_name_text(uint32_t name, char *text)
{
    /* Long names, up to the longest, make directories that span segments. */
    size_t length = (size_t)sprintf(text, "%" PRIu32, name);
    if (name > 16 && name % 2 == 1) {
        const size_t padded = OP_NAME_BYTES - 1 - name % 17;
        memset(text + length, '\xe9', padded - length);
        length = padded;
    }
    text[length] = '\0';
    return length;
}

uint32_t op_name_number(const char *bytes, size_t length)
{
    char text[OP_NAME_BYTES] = "";
    memcpy(text, bytes, min_u64(length, sizeof(text) - 1));
    const uint32_t name = (uint32_t)strtoul(text, NULL, 10);
    return op_name_text(name, text) == length && memcmp(text, bytes, length) == 0 ? name
                                                                                  : UINT32_MAX;
}

size_t op_path_text(const struct op_path *path, char *text)
{
    size_t length = (size_t)sprintf(text, ".");
    for (uint32_t i = 0; i < path->depth; i++) {
        text[length++] = '/';
        length += op_name_text(path->names[i], text + length);
    }
    return length;
}

void op_fill(const struct op *op, uint8_t *data)
{
    /* Pattern 0 is zeros. Any other has no NUL, so that it can be the target of a link. */
    uint64_t state = op->pattern;
    for (uint64_t at = 0; at < op_data_bytes(op); at += sizeof(state)) {
        state *= UINT64_C(0xd1342543de82ef95);
        const uint64_t word = state ? (state ^ state >> 29) | UINT64_C(0x0101010101010101) : 0;
        if (op->length - at >= sizeof(word))
            memcpy(data + at, &word, sizeof(word));
        else
            memcpy(data + at, &word, op->length - at);
    }
}

static void trace_path(const struct op_path *path)
{
    for (uint32_t i = 0; i < path->depth; i++)
        TRACE("%s%" PRIu32, i > 0 ? "/" : " ", path->names[i]);
}

void op_fill_acl(uint32_t mode, uint8_t acl[OP_ACL_BYTES])
{
    const uint32_t entries[][3] = {{0x01, mode >> 6 & 7, UINT32_MAX},
                                   {0x02, 7, 1000},
                                   {0x04, 4, UINT32_MAX},
                                   {0x10, mode >> 3 & 7, UINT32_MAX},
                                   {0x20, mode & 7, UINT32_MAX}};
    struct encoder out = encoder_make(acl, OP_ACL_BYTES);
    encode_u32(&out, 2);
    for (size_t i = 0; i < ARRAY_COUNT(entries); i++) {
        encode_u32(&out, entries[i][0] | entries[i][1] << 16);
        encode_u32(&out, entries[i][2]);
    }
}

void op_trace(const struct script *script)
{
    static const char *const verbs[OP_CODES] = {
        "",         "read",        "compare",  "exists", "absent", "write", "put",
        "append",   "add",         "truncate", "mkdir",  "unlink", "rmdir", "rename",
        "mknod",    "link",        "allocate", "seek",   "list",   "stat",  "setattr",
        "setxattr", "removexattr", "getxattr", "setacl", "chattr", "open",  "lock"};
    for (uint32_t i = 0; verdict_tracing && i < script->count; i++) {
        const struct op *op = &script->ops[i];
        TRACE("    %s", verbs[op->code]);
        trace_path(&op->path);
        trace_path(&op->target);
        TRACE(" (handle %" PRIu64 ", flags %" PRIu32 ", %" PRIu64 " bytes at %" PRIu64 ")\n",
              op->handle.ino, op->flags, op->length, op->offset);
    }
}

void outcome_add(struct outcome *outcome, uint64_t value)
{
    outcome_add_bytes(outcome, &value, sizeof(value));
}

void outcome_add_bytes(struct outcome *outcome, const void *bytes, uint64_t length)
{
    outcome->digest = checksum(length > 0 ? bytes : "", (size_t)length, outcome->digest);
}

uint64_t outcome_of_entry(uint32_t name, uint32_t type)
{
    return checksum(&name, sizeof(name), type);
}
