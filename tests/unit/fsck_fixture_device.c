/* The part of the fixture that reads and writes the device itself, and runs fsck on it. */
#include "tests/unit/fsck_fixture.h"

#include "base/checksum.h"

#include <stdio.h>

static struct super read_super(struct sim *sim, struct volume *volume)
{
    struct super super;
    struct error error;
    bool lone;
    *volume = (struct volume){.dev = sim_dev(sim), .read_only = true};
    assert_int_equal(super_read(volume, &super, &lone, &error), 0);
    return super;
}

struct super fixture_super(struct sim *sim)
{
    struct volume volume;
    return read_super(sim, &volume);
}

void fixture_put_super(struct sim *sim, const struct super *super)
{
    assert_int_equal(super_write(&(struct volume){.dev = sim_dev(sim)}, super), 0);
}

void fixture_ruin(struct sim *sim, uint64_t block)
{
    uint8_t junk[BLOCK_BYTES];
    for (uint32_t i = 0; i < BLOCK_BYTES; i++)
        junk[i] = (uint8_t)(i * UINT64_C(31) + block);
    sim_poke(sim, block, junk);
}

void fixture_node(struct sim *sim, const struct btree_ref *ref, uint8_t *block,
                  struct btree_page *page)
{
    sim_peek(sim, ref->blocks[0], block);
    assert_true(btree_page_decode(block, page));
}

void fixture_put_node(struct sim *sim, struct btree_ref *ref, const struct btree_page *page)
{
    uint8_t block[BLOCK_BYTES];
    btree_page_encode(page, block);
    ref->checksum = checksum(block, BLOCK_BYTES, fixture_super(sim).seed);
    sim_poke(sim, ref->blocks[0], block);
    sim_poke(sim, ref->blocks[1], block);
}

struct table_entry fixture_segment(struct sim *sim, struct key key)
{
    struct volume volume;
    const struct super super = read_super(sim, &volume);
    struct btree table;
    struct btree_entry raw;
    struct table_entry entry;
    btree_init(&table, &volume, NULL, &super.table);
    while (btree_seek(&table, (struct btree_key){key, 0}, &raw) == -E_WAIT)
        volume_drain(&volume);
    assert_true(table_decode(&raw, &volume, &entry));
    btree_destroy(&table);
    return entry;
}

uint64_t fixture_log_block(struct sim *sim, const char *text)
{
    for (uint64_t i = 0; i < SUPER_LOG_BLOCKS_MIN; i++) {
        uint8_t block[BLOCK_BYTES];
        sim_peek(sim, SUPER_LOG_FIRST_BLOCK + i, block);
        if (memmem(block, BLOCK_BYTES, text, strlen(text)))
            return SUPER_LOG_FIRST_BLOCK + i;
    }
    fail_msg("the log does not hold '%s'", text);
    return 0;
}

void fixture_ruin_super(struct sim *sim)
{
    uint64_t blocks[2];
    super_locate(fixture_super(sim).generation, blocks);
    fixture_ruin(sim, blocks[0]);
    fixture_ruin(sim, blocks[1]);
}

void fixture_ruin_node(struct sim *sim, struct btree_ref ref)
{
    fixture_ruin(sim, ref.blocks[0]);
    fixture_ruin(sim, ref.blocks[1]);
}

void fixture_ruin_image_of(struct sim *sim, const char *path)
{
    const struct stripe image = fixture_segment(sim, inode_key(fixture_inode(sim, path).ino)).image;
    fixture_ruin(sim, image.blocks[0]);
    fixture_ruin(sim, image.blocks[1]);
}

void fixture_ruin_log_at(struct sim *sim, const char *text)
{
    const uint64_t block = fixture_log_block(sim, text);
    fixture_ruin(sim, block);
    fixture_ruin(sim, block + 1);
}

static void on_finding(void *context, const struct fsck_finding *finding)
{
    struct verdict *verdict = context;
    const size_t used = strlen(verdict->text);
    (void)snprintf(verdict->text + used, sizeof(verdict->text) - used, "%s: %s\n",
                   finding->path ? finding->path : "", finding->text);
}

const struct verdict *fixture_fsck(struct sim *sim, enum fsck_mode mode)
{
    static struct verdict verdict;
    const struct fsck_options options = {.mode = mode, .report = on_finding, .context = &verdict};
    struct error error;
    verdict.text[0] = '\0';
    if (fsck_run(sim_dev(sim), &options, &verdict.result, &error) < 0)
        fail_msg("fsck failed: %s, after:\n%s", error.text, verdict.text);
    return &verdict;
}

void fixture_assert_clean(struct sim *sim)
{
    const struct verdict *verdict = fixture_fsck(sim, FSCK_CHECK);
    if (verdict->result.found.total > 0)
        fail_msg("the store is not clean:\n%s", verdict->text);
}

void fixture_assert_usable(struct sim *sim)
{
    struct sim *copy = sim_clone(sim, SIM_POWER_CUT_DROP_ALL, 1);
    struct fs fs;
    fixture_digest(copy);
    fixture_open(&fs, copy);
    assert_int_equal(fixture_write(&fs, "afterwards", 20 * (uint64_t)BLOCK_BYTES), 0);
    fixture_close(&fs);
    fixture_assert_clean(copy);
    fixture_open(&fs, copy);
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
    fixture_close(&fs);
    fixture_assert_clean(copy);
    assert_true(fixture_holds(copy, "afterwards", "afterwards"));
    fixture_free(copy);
}

void fixture_assert_mended(struct sim *sim, enum fsck_kind kind, const char *words)
{
    const uint64_t writes = sim_counters(sim).writes;
    const struct verdict *verdict = fixture_fsck(sim, FSCK_CHECK);
    const struct fsck_counts found = verdict->result.found;
    if (found.of[kind] == 0 || !strstr(verdict->text, words))
        fail_msg("no problem of kind %d, or no '%s', in:\n%s", kind, words, verdict->text);
    if ((found.lossy > 0) != (kind >= FSCK_LOST_COMMITS))
        fail_msg("a loss is misjudged in:\n%s", verdict->text);
    assert_int_equal(sim_counters(sim).writes, writes);

    assert_int_equal(fixture_fsck(sim, FSCK_PREEN)->result.left.lossy, found.lossy);
    if (found.lossy > 0)
        assert_non_null(strstr(fixture_fsck(sim, FSCK_SALVAGE)->text, words));
    const uint64_t left = verdict->result.left.total;
    fixture_assert_clean(sim);
    assert_int_equal(left, 0);
    fixture_assert_usable(sim);
}
