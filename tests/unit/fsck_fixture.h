/* For the tests of fsck: a store with some of everything, on the simulated device. */
#ifndef TESTS_UNIT_FSCK_FIXTURE_H
#define TESTS_UNIT_FSCK_FIXTURE_H

#include "ckpt/table.h"
#include "fs/fs.h"
#include "fs/tree.h"
#include "fsck/fsck.h"
#include "tests/simdev/sim.h"
#include "tests/unit/testing.h"

enum {
    FIXTURE_BLOCKS = 2048,
    FIXTURE_DOCS = 120,
    FIXTURE_BIG_BLOCKS = 24,
};

/* Checkpointed: /big, in external values; /docs/0 and on, in several segments; /a/b/deep, also
 * named /a/twin; /link; and /tagged, with an attribute. In the indexed log: /indexed, and
 * /spilled/0 and on, from one commit too large for the ring. In the tail: /tail0 to /tail3, a group
 * each, the last in external values. */
struct sim *fixture_new(uint64_t blocks);
void fixture_free(struct sim *sim);

/* A test whose `sim` is a fixture of FIXTURE_BLOCKS. */
#define FIXTURE_TEST(name)                             \
    static void name##_on(struct sim *sim);            \
    TEST(name)                                         \
    {                                                  \
        struct sim *sim = fixture_new(FIXTURE_BLOCKS); \
        name##_on(sim);                                \
        fixture_free(sim);                             \
    }                                                  \
    static void name##_on(struct sim *sim)

/* ---- Through the engine. fixture_close makes all durable, and checkpoints nothing. ---- */

void fixture_open(struct fs *fs, struct sim *sim);
void fixture_close(struct fs *fs);
int fixture_call(struct fs *fs, int (*body)(const struct fs_call *call, void *context),
                 void *context);
/* Opens the store for that call alone, and keeps the reaper still. */
int fixture_call_once(struct sim *sim, int (*body)(const struct fs_call *call, void *context),
                      void *context);
/* Makes a file of `bytes` that depend on its path, and makes it durable. */
int fixture_write(struct fs *fs, const char *path, uint64_t bytes);
int fixture_reserve(struct fs *fs, const char *path, uint64_t offset, uint64_t blocks);
void fixture_apply(struct sim *sim, const struct record *record);

/* Paths are relative to the root. The ino is 0 if nothing has that path. */
struct inode fixture_inode(struct sim *sim, const char *path);
void fixture_save(struct sim *sim, const struct inode *inode);
/* Reads all of a file into `content`, which the caller frees. */
int fixture_read(struct sim *sim, const char *path, struct buffer *content);
/* Whether the file holds what fixture_write put at the path `written`. */
bool fixture_holds(struct sim *sim, const char *path, const char *written);
/* Of every name, inode, attribute and byte that the root leads to. */
uint64_t fixture_digest(struct sim *sim);

/* ---- On the device ---- */

struct super fixture_super(struct sim *sim);
void fixture_put_super(struct sim *sim, const struct super *super);
void fixture_ruin(struct sim *sim, uint64_t block);
/* The page's values point into `block`. */
void fixture_node(struct sim *sim, const struct btree_ref *ref, uint8_t *block,
                  struct btree_page *page);
/* Overwrites the node, and updates the checksum in `ref`. */
void fixture_put_node(struct sim *sim, struct btree_ref *ref, const struct btree_page *page);
struct table_entry fixture_segment(struct sim *sim, struct key key);
/* The block that holds the nth block of a file's content, as an external value. */
uint64_t fixture_value_block(struct sim *sim, const char *path, uint64_t nth);
/* The first block of the log that has this text in it. */
uint64_t fixture_log_block(struct sim *sim, const char *text);

/* These ruin two blocks, which is more than redundancy makes up for. */
void fixture_ruin_super(struct sim *sim);
void fixture_ruin_node(struct sim *sim, struct btree_ref ref);
void fixture_ruin_image_of(struct sim *sim, const char *path);
void fixture_ruin_log_at(struct sim *sim, const char *text);

/* ---- fsck ---- */

struct verdict {
    struct fsck_result result;
    char text[16384]; /* a line for each finding */
};

/* Valid until the next call. */
const struct verdict *fixture_fsck(struct sim *sim, enum fsck_mode mode);
void fixture_assert_clean(struct sim *sim);
/* A copy of it can be read whole, takes a write and a checkpoint, and is clean after each. */
void fixture_assert_usable(struct sim *sim);
/* A check finds a problem of this kind, says `words` and writes nothing. A preen mends it unless
 * that takes a loss; then only a salvage does. The store is then clean, and stays so in use. */
void fixture_assert_mended(struct sim *sim, enum fsck_kind kind, const char *words);

#endif
