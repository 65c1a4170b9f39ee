/* The operations that clients ask for, in a form that both the engine and the model can run. */
#ifndef TESTS_SIM_OP_H
#define TESTS_SIM_OP_H

#include "lapsefs_ioctl.h"

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* These follow enum lapsefs_opcode, whose operations reach the engine as batches. */
enum {
    OP_MAKE_SPECIAL = LAPSEFS_OP_RENAME + 1, /* a symbolic link of `length` bytes, or a FIFO */
    OP_LINK,
    OP_ALLOCATE, /* `flags` is fallocate's mode */
    OP_SEEK,     /* `flags`: for a hole */
    OP_LIST,
    OP_STAT,
    OP_SET_ATTRIBUTES,
    OP_SET_XATTR, /* `offset` is the attribute's number */
    OP_REMOVE_XATTR,
    OP_GET_XATTR,
    OP_SET_ACL,   /* `offset` is an enum op_acl; `flags` are its permissions, or 0 to remove it */
    OP_SET_FLAGS, /* chattr's "no dump", which new files inherit */
    OP_OPEN,
    OP_LOCK,
    OP_CODES,
};

enum {
    OP_DEPTH_MAX = 4,
    OP_NAME_BYTES = 256,
    OP_XATTRS = 3,
    REQUEST_OPS_MAX = 64,
};

enum op_acl {
    OP_ACCESS_ACL,
    OP_DEFAULT_ACL,
    OP_ACLS
};

enum {
    OP_ACL_BYTES = 44
};

/* A name is a number. Those of special files are kept apart, so that no path follows a link. */
enum {
    NAME_DIRECTORIES = 0,
    NAME_SPECIALS = 4,
    NAME_FILES = 8
};

struct op_path {
    uint32_t depth;
    uint32_t names[OP_DEPTH_MAX];
};

/* An open file, as the engine and the model know it. Zero is none. */
struct handle {
    uint64_t ino;
    uint32_t node;
};

struct op {
    uint32_t code;
    uint32_t flags;
    struct op_path path;
    struct op_path target;
    struct handle handle; /* takes the place of `path` */
    uint64_t offset;
    uint64_t length;
    uint64_t pattern; /* decides the data */
};

/* One operation, or a batch of them. */
struct script {
    int64_t now; /* seconds; each request has its own */
    uint32_t count;
    struct op ops[REQUEST_OPS_MAX];
};

struct outcome {
    int rc;
    uint64_t digest; /* of all that it returned */
    struct handle opened;
};

extern const char *const op_xattr_names[OP_XATTRS];
extern const char *const op_acl_names[OP_ACLS];

static inline bool op_is_batched(const struct op *op)
{
    return op->code <= LAPSEFS_OP_RENAME && op->handle.ino == 0;
}

static inline uint64_t op_data_bytes(const struct op *op)
{
    return op->code == OP_ALLOCATE ? 0 : op->length;
}

/* Both write a string, and return its length. */
size_t op_name_text(uint32_t name, char *text);
size_t op_path_text(const struct op_path *path, char *text);
/* The number of a name, or UINT32_MAX if no number has that text. */
uint32_t op_name_number(const char *bytes, size_t length);
/* The op_data_bytes that it writes or compares. */
void op_fill(const struct op *op, uint8_t *data);
/* The list that names one user, and stands for the permissions of this mode. */
void op_fill_acl(uint32_t mode, uint8_t acl[OP_ACL_BYTES]);
void op_trace(const struct script *script);

void outcome_add(struct outcome *outcome, uint64_t value);
void outcome_add_bytes(struct outcome *outcome, const void *bytes, uint64_t length);
/* What an entry adds to the digest of a listing, in any order. */
uint64_t outcome_of_entry(uint32_t name, uint32_t type);

#endif
