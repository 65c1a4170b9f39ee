/* What the fuzzers share: a small store with every kind of structure, to be altered and then used.
 *
 * An input is a list of edits to valid bytes, so no corpus is needed. Each fuzzer seals what it has
 * edited with a right checksum, or no input would get past that to the parsers.
 */
#ifndef TESTS_FUZZ_SPECIMEN_H
#define TESTS_FUZZ_SPECIMEN_H

#include "tests/sim/rig.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

struct specimen {
    struct sim *sim;
    struct volume volume;
    struct super super;
    uint64_t log_end;
    uint64_t inner_dir;     /* has a file, a directory, and links that lead out of it */
    uint64_t first_outside; /* of the inodes that were made after those */
};

/* A fresh copy. */
struct specimen specimen_take(void);
/* Applies the rest of the input as edits: offset:u16 how:u8 value:u8. */
void specimen_edit(struct decoder *input, uint8_t *bytes, size_t size);
/* Stores a node as the root of one of specimen->super's trees, and that superblock. */
void specimen_set_root(struct specimen *specimen, struct btree_ref *root, const uint8_t *node);
/* Mounts it, reads and changes all that it can, checks it, and frees it. Any call may fail. */
void specimen_exercise(struct specimen *specimen);

#endif
