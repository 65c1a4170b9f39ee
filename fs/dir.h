/* The names in a directory.
 *
 * A name's key is {directory, KEY_NAME, hash}, so a lookup needs one segment, and a place in a
 * listing keeps its meaning whatever is added or removed. The hash is keyed by the store's name
 * seed. The value holds every name with that hash, nearly always one:
 *
 *   ino:varint  type:u8 (the mode's top four bits)  length:u8  name
 */
#ifndef FS_DIR_H
#define FS_DIR_H

#include "fs/inode.h"
#include "fs/name.h"

enum {
    DIR_NAME_BYTES_MAX = 255,
    DIR_FIRST_HASH = 2 /* places 0 and 1 are "." and ".." */
};

struct dir_entry {
    struct name name;
    uint64_t ino;  /* 0: none */
    uint32_t type; /* S_IFREG and so on */
};

struct key dir_key(uint64_t seed, uint64_t dir, struct name name);

/* Walk the entries of a value; `item` may be NULL. dir_next is false at the end, and at a
 * malformed entry, which sets in->failed. */
struct decoder dir_decoder(const struct item *item);
bool dir_next(struct decoder *in, struct dir_entry *entry);
/* The entry with this name in a value; its ino is 0 if there is none. */
struct dir_entry dir_entry_in(const struct item *item, struct name name);

void dir_encode_entry(struct encoder *out, const struct dir_entry *entry);

int dir_find(const struct fs_call *call, uint64_t dir, struct name name, struct dir_entry *entry);
/* Adds, replaces or, with ino 0, removes the entry. Leaves the directory's inode alone. */
int dir_set(const struct fs_call *call, uint64_t dir, const struct dir_entry *entry);
/* 0 or -ENOTEMPTY. */
int dir_check_empty(const struct fs_call *call, uint64_t dir);

/* Lists from `place`, which is 0 or a `next` that was handed out, until `emit` returns false. */
int fs_list(const struct fs_call *call, const struct inode *dir, uint64_t place,
            bool (*emit)(void *context, const struct dir_entry *entry, uint64_t next),
            void *context);

#endif
