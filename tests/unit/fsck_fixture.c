/* The part of the fixture that goes through the engine. */
#include "tests/unit/fsck_fixture.h"

#include "base/checksum.h"
#include "fs/file.h"
#include "fs/format.h"
#include "fs/path.h"
#include "fs/xattr.h"

#include <linux/falloc.h>
#include <stdio.h>
#include <stdlib.h>

enum {
    SPILLED_FILES = 50
};

static void open_as(struct fs *fs, struct sim *sim, bool read_only)
{
    static uint64_t nonce;
    const struct settings settings = {
        .read_only = read_only, .recovery = RECOVERY_LAZY, .memory_bytes = 64 * MIB};
    struct error error;
    if (fs_open(fs, sim_dev(sim), &settings, &(struct engine_start){.nonce = ++nonce}, &error) < 0)
        fail_msg("cannot mount: %s", error.text);
}

void fixture_open(struct fs *fs, struct sim *sim)
{
    open_as(fs, sim, false);
}

static int attempt_sync(void *engine)
{
    return engine_await(engine, ((struct engine *)engine)->wal.totals.seq);
}

void fixture_close(struct fs *fs)
{
    assert_int_equal(fs_wait(fs, attempt_sync, &fs->engine), 0);
    fs_close(fs);
}

int fixture_call(struct fs *fs, int (*body)(const struct fs_call *call, void *context),
                 void *context)
{
    return fs_wait_call(fs, &(struct fs_call){.now.tv_sec = 1000}, body, context);
}

static uint8_t *content_of(const char *path, uint64_t size)
{
    uint8_t *bytes = malloc((size_t)size + 1);
    for (uint64_t i = 0; i < size; i++)
        bytes[i] = (uint8_t)(checksum(path, strlen(path), i / 8) >> i % 8 * 8 | 0x80);
    return bytes;
}

struct creation {
    const char *path;
    uint32_t mode;
    uint64_t bytes;
};

static int create(const struct fs_call *call, void *context)
{
    const struct creation *creation = context;
    struct resolved at;
    struct inode inode;
    int rc = fs_resolve(call, INODE_ROOT, creation->path, false, &at);
    if (rc == 0)
        rc = fs_make(call, at.place, &(struct fs_new){creation->mode, 0, "a/b/deep", 0}, &inode);
    if (rc < 0 || creation->bytes == 0)
        return rc;
    uint8_t *bytes = content_of(creation->path, creation->bytes);
    rc = fs_write(call, &inode, 0, bytes, creation->bytes);
    free(bytes);
    return rc;
}

int fixture_write(struct fs *fs, const char *path, uint64_t bytes)
{
    const int rc = fixture_call(fs, create, &(struct creation){path, S_IFREG | 0644, bytes});
    return rc < 0 ? rc : fs_wait(fs, attempt_sync, &fs->engine);
}

struct reservation {
    const char *path;
    uint64_t offset;
    uint64_t bytes;
};

static int reserve(const struct fs_call *call, void *context)
{
    const struct reservation *wanted = context;
    struct resolved file;
    const int rc = fs_resolve(call, INODE_ROOT, wanted->path, false, &file);
    return rc < 0
               ? rc
               : fs_allocate(call, &file.inode, FALLOC_FL_KEEP_SIZE, wanted->offset, wanted->bytes);
}

int fixture_reserve(struct fs *fs, const char *path, uint64_t offset, uint64_t blocks)
{
    return fixture_call(fs, reserve, &(struct reservation){path, offset, blocks * BLOCK_BYTES});
}

static int create_many(const struct fs_call *call, const char *dir, uint32_t count, uint64_t bytes)
{
    int rc = create(call, &(struct creation){dir, S_IFDIR | 0755, 0});
    for (uint32_t i = 0; rc == 0 && i < count; i++) {
        char path[32];
        (void)snprintf(path, sizeof(path), "%s/%u", dir, i);
        rc = create(call, &(struct creation){path, S_IFREG | 0644, bytes});
    }
    return rc;
}

static int create_checkpointed(const struct fs_call *call, void *context)
{
    (void)context;
    struct creation creations[] = {
        {"a", S_IFDIR | 0755, 0},
        {"a/b", S_IFDIR | 0755, 0},
        {"a/b/deep", S_IFREG | 0644, 5000},
        {"link", S_IFLNK | 0777, 0},
        {"tagged", S_IFREG | 0644, 10},
        {"big", S_IFREG | 0644, (uint64_t)FIXTURE_BIG_BLOCKS * BLOCK_BYTES},
    };
    struct resolved file;
    struct resolved twin;
    int rc = 0;
    for (size_t i = 0; rc == 0 && i < ARRAY_COUNT(creations); i++)
        rc = create(call, &creations[i]);
    if (rc == 0)
        rc = fs_resolve(call, INODE_ROOT, "a/b/deep", false, &file);
    if (rc == 0)
        rc = fs_resolve(call, INODE_ROOT, "a/twin", false, &twin);
    if (rc == 0)
        rc = fs_link(call, twin.place, &file.inode, false);
    if (rc == 0)
        rc = fs_resolve(call, INODE_ROOT, "tagged", false, &file);
    if (rc == 0)
        rc = fs_set_xattr(call, &file.inode, "user.colour", "green", 5, 0);
    return rc < 0 ? rc : create_many(call, "docs", FIXTURE_DOCS, 1500);
}

static int create_spilled(const struct fs_call *call, void *context)
{
    (void)context;
    return create_many(call, "spilled", SPILLED_FILES, 3000);
}

static int attempt_index(void *context)
{
    struct engine *engine = context;
    if (engine->wal.indexed == engine->wal.head)
        return 0;
    engine->ckpt.checkpoint_wanted |= engine->ckpt.current.phase == CHECKPOINT_IDLE;
    return -E_WAIT;
}

struct sim *fixture_new(uint64_t blocks)
{
    struct sim *sim = sim_create(blocks, 1);
    const struct format_options options = {
        .blocks = blocks, .log_blocks = SUPER_LOG_BLOCKS_MIN, .seed = 7};
    struct error error;
    struct fs fs;
    assert_int_equal(format_device(sim_dev(sim), &options, &error), 0);
    fixture_open(&fs, sim);
    assert_int_equal(fixture_call(&fs, create_checkpointed, NULL), 0);
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
    assert_int_equal(fixture_write(&fs, "indexed", 6000), 0);
    assert_int_equal(fixture_call(&fs, create_spilled, NULL), 0);
    assert_int_equal(fs_wait(&fs, attempt_index, &fs.engine), 0);
    assert_int_equal(fixture_write(&fs, "tail0", 100), 0);
    assert_int_equal(fixture_write(&fs, "tail1", 6000), 0);
    assert_int_equal(fixture_write(&fs, "tail2", 100), 0);
    assert_int_equal(fixture_write(&fs, "tail3", 16 * (uint64_t)BLOCK_BYTES), 0);
    fixture_close(&fs);
    return sim;
}

void fixture_free(struct sim *sim)
{
    dev_close(sim_dev(sim));
}

static int call_once(struct sim *sim, bool read_only,
                     int (*body)(const struct fs_call *call, void *context), const void *context)
{
    struct fs fs;
    open_as(&fs, sim, read_only);
    fs.reaper.scan_from = UINT64_MAX; /* it would act on what a test plants */
    const int rc = fixture_call(&fs, body, (void *)context);
    fs.reaper.queue.count = 0;
    fixture_close(&fs);
    return rc;
}

int fixture_call_once(struct sim *sim, int (*body)(const struct fs_call *call, void *context),
                      void *context)
{
    return call_once(sim, false, body, context);
}

static int apply(const struct fs_call *call, void *record)
{
    return txn_write(call->txn, record);
}

void fixture_apply(struct sim *sim, const struct record *record)
{
    assert_int_equal(call_once(sim, false, apply, record), 0);
}

void fixture_save(struct sim *sim, const struct inode *inode)
{
    uint8_t bytes[INODE_BYTES_MAX];
    const uint32_t size = inode_encode(inode, bytes);
    fixture_apply(
        sim, &(struct record){
                 .type = RECORD_PUT, .key = inode_key(inode->ino), .bytes = bytes, .length = size});
}

struct lookup {
    const char *path;
    struct resolved found;
    struct buffer *content; /* may be NULL */
};

static int append_content(const struct fs_call *call, struct inode *inode, struct buffer *content)
{
    uint64_t length = inode->size;
    assert_int_equal(buffer_reserve(content, (size_t)length + 1), 0);
    const int rc = fs_read(call, inode, 0, content->bytes + content->size, &length);
    content->size += rc == 0 ? (size_t)length : 0;
    return rc;
}

static int look_up(const struct fs_call *call, void *context)
{
    struct lookup *lookup = context;
    const int rc = fs_resolve(call, INODE_ROOT, lookup->path, false, &lookup->found);
    if (rc < 0 || lookup->found.inode.ino == 0)
        return rc < 0 ? rc : -ENOENT;
    return lookup->content ? append_content(call, &lookup->found.inode, lookup->content) : 0;
}

struct inode fixture_inode(struct sim *sim, const char *path)
{
    struct lookup lookup = {.path = path};
    const int rc = call_once(sim, true, look_up, &lookup);
    assert_true(rc == 0 || rc == -ENOENT);
    return rc == 0 ? lookup.found.inode : (struct inode){.ino = 0};
}

int fixture_read(struct sim *sim, const char *path, struct buffer *content)
{
    return call_once(sim, true, look_up, &(struct lookup){.path = path, .content = content});
}

bool fixture_holds(struct sim *sim, const char *path, const char *written)
{
    struct buffer content = {0};
    bool same = fixture_read(sim, path, &content) == 0 && content.size > 0;
    uint8_t *expected = content_of(written, content.size);
    same = same && memcmp(content.bytes, expected, content.size) == 0;
    free(expected);
    buffer_free(&content);
    return same;
}

struct description {
    struct numbers inos; /* in the order that they are met */
    size_t done;
    struct buffer text; /* of the present one */
    uint64_t digest;
};

static bool describe_name(void *context, const struct dir_entry *entry, uint64_t next)
{
    struct description *description = context;
    assert_int_equal(buffer_append(&description->text, entry->name.bytes, entry->name.length), 0);
    if (next > DIR_FIRST_HASH)
        assert_int_equal(numbers_append(&description->inos, entry->ino), 0);
    return true;
}

static int describe_next(const struct fs_call *call, void *context)
{
    struct description *description = context;
    const size_t known = description->inos.count;
    struct inode inode;
    uint8_t bytes[INODE_BYTES_MAX];
    description->text.size = 0;
    int rc = inode_load(call, description->inos.items[description->done], &inode);
    if (rc == 0)
        rc = fs_list_xattrs(call, &inode, true, &description->text);
    if (rc == 0)
        rc = S_ISDIR(inode.mode) ? fs_list(call, &inode, 0, describe_name, description)
                                 : append_content(call, &inode, &description->text);
    if (rc < 0) {
        description->inos.count = known;
        return rc;
    }
    const uint32_t size = inode_encode(&inode, bytes);
    description->digest = checksum(description->text.bytes, description->text.size,
                                   checksum(bytes, size, description->digest));
    return 0;
}

uint64_t fixture_digest(struct sim *sim)
{
    struct description description = {.done = 0};
    struct fs fs;
    open_as(&fs, sim, true);
    assert_int_equal(numbers_append(&description.inos, INODE_ROOT), 0);
    for (; description.done < description.inos.count; description.done++)
        assert_int_equal(fixture_call(&fs, describe_next, &description), 0);
    fs_close(&fs);
    numbers_free(&description.inos);
    buffer_free(&description.text);
    return description.digest;
}

struct value_search {
    struct key key;
    uint64_t block;
};

static int find_value(const struct fs_call *call, void *context)
{
    struct value_search *search = context;
    const struct item *item;
    const int rc = txn_peek(call->txn, search->key, &item);
    if (rc == 0)
        search->block = item_extent(item).block;
    return rc;
}

uint64_t fixture_value_block(struct sim *sim, const char *path, uint64_t nth)
{
    struct value_search search = {.key = key_make(fixture_inode(sim, path).ino, KEY_DATA, nth)};
    assert_int_equal(call_once(sim, true, find_value, &search), 0);
    return search.block;
}
