/* fsck on a name space that does not add up, planted through the engine's own log. */
#include "tests/unit/fsck_fixture.h"

#include <inttypes.h>
#include <stdio.h>

static void put(struct sim *sim, struct key key, const void *bytes, size_t length)
{
    fixture_apply(sim,
                  &(struct record){
                      .type = RECORD_PUT, .key = key, .bytes = bytes, .length = (uint32_t)length});
}

static void drop(struct sim *sim, struct key key)
{
    fixture_apply(sim, &(struct record){.type = RECORD_DELETE, .key = key});
}

static struct key name_key(struct sim *sim, const char *dir, const char *name)
{
    return dir_key(fixture_super(sim).name_seed, fixture_inode(sim, dir).ino, name_of(name));
}

static void put_name(struct sim *sim, struct key key, const char *name, struct inode inode)
{
    uint8_t value[BLOCK_BYTES];
    struct encoder out = encoder_make(value, sizeof(value));
    dir_encode_entry(&out, &(struct dir_entry){name_of(name), inode.ino, inode.mode & S_IFMT});
    put(sim, key, value, (size_t)(out.at - value));
}

/* The path of something below an inode that was put in lost+found. Valid until the next call. */
static const char *found_at(const char *refuge, uint64_t ino, const char *below)
{
    static char path[64];
    (void)snprintf(path, sizeof(path), "%s/#%" PRIu64 "%s", refuge, ino, below);
    return path;
}

FIXTURE_TEST(test_each_wrong_count_in_an_inode_is_corrected)
{
    const uint64_t digest = fixture_digest(sim);
    const struct {
        const char *path;
        struct inode more;
        const char *words;
    } cases[] = {
        {"a/twin", {.links = 1}, "its count of links is off by +1"},
        {"big", {.links = UINT32_MAX}, "/big: its count of links is off by -1"},
        {"a", {.links = 2}, "/a: its count of links is off by +2"},
        {".", {.size = 3}, "/: its count of names is off by +3"},
        {"a/b", {.place = 1}, "/a/b: takes inode"},
        {"big", {.blocks = 1}, "/big: its count of blocks is 25, and should be 24"},
        {"docs/7", {.size = UINT64_MAX}, "/docs/7: its size is 1499, and should be 1500"},
        {"big", {.size = UINT64_MAX}, "/big: its size is 98303"},
        {"link", {.size = 1}, "/link: its size is 9, and should be 8"},
        {"tagged", {.xattr_bytes = 1}, "/tagged: its size of attributes"},
    };
    for (size_t i = 0; i < ARRAY_COUNT(cases); i++) {
        struct inode inode = fixture_inode(sim, cases[i].path);
        inode.links += cases[i].more.links;
        inode.size += cases[i].more.size;
        inode.place += cases[i].more.place;
        inode.blocks += cases[i].more.blocks;
        inode.xattr_bytes += cases[i].more.xattr_bytes;
        fixture_save(sim, &inode);
        fixture_assert_mended(sim, FSCK_COUNT, cases[i].words);
        assert_int_equal(fixture_digest(sim), digest);
    }
}

FIXTURE_TEST(test_an_inode_that_has_lost_its_access_control_list_is_told_so)
{
    struct inode inode = fixture_inode(sim, "tagged");
    inode.flags |= INODE_HAS_ACL;
    fixture_save(sim, &inode);
    fixture_assert_mended(sim, FSCK_STRAY, "/tagged: its access control list is lost");
    assert_int_equal(fixture_inode(sim, "tagged").flags, 0);
}

FIXTURE_TEST(test_a_superblock_that_says_too_old_a_format_is_corrected)
{
    struct inode inode = fixture_inode(sim, "big");
    inode.flags |= INODE_IMMUTABLE;
    fixture_save(sim, &inode);
    struct super super = fixture_super(sim);
    super.incompat = 0;
    fixture_put_super(sim, &super);
    fixture_assert_mended(sim, FSCK_TOTALS, "is in format 2, and the superblock says format 1");
    assert_int_equal(fixture_super(sim).incompat, SUPER_INCOMPAT_FORMAT_2);
}

FIXTURE_TEST(test_a_nameless_file_and_directory_go_to_lost_and_found)
{
    const uint64_t file = fixture_inode(sim, "big").ino;
    const uint64_t dir = fixture_inode(sim, "docs").ino;
    drop(sim, name_key(sim, ".", "big"));
    drop(sim, name_key(sim, ".", "docs"));
    fixture_assert_mended(sim, FSCK_NAMELESS, "has no name");
    assert_true(fixture_holds(sim, found_at("lost+found", file, ""), "big"));
    assert_true(fixture_holds(sim, found_at("lost+found", dir, "/9"), "docs/9"));
    assert_int_equal(fixture_inode(sim, "lost+found").mode, S_IFDIR | 0700);
}

FIXTURE_TEST(test_a_file_called_lost_and_found_is_left_alone)
{
    const uint64_t file = fixture_inode(sim, "big").ino;
    struct fs fs;
    fixture_open(&fs, sim);
    assert_int_equal(fixture_write(&fs, "lost+found", 10), 0);
    fixture_close(&fs);
    drop(sim, name_key(sim, ".", "big"));
    fixture_assert_mended(sim, FSCK_NAMELESS, "has no name");
    assert_true(fixture_holds(sim, "lost+found", "lost+found"));
    assert_true(fixture_holds(sim, found_at("lost+found.1", file, ""), "big"));
}

FIXTURE_TEST(test_a_cycle_of_directories_is_cut_and_keeps_its_files)
{
    const struct inode top = fixture_inode(sim, "a");
    put_name(sim, name_key(sim, "a/b", "up"), "up", top);
    drop(sim, name_key(sim, ".", "a"));
    fixture_assert_mended(sim, FSCK_NAME, "/b/up: is a directory inside itself");
    assert_true(fixture_holds(sim, found_at("lost+found", top.ino, "/b/deep"), "a/b/deep"));
}

FIXTURE_TEST(test_a_second_name_of_a_directory_is_removed)
{
    const uint64_t digest = fixture_digest(sim);
    put_name(sim, name_key(sim, "docs", "again"), "again", fixture_inode(sim, "a/b"));
    put_name(sim, name_key(sim, "a", "root"), "root", fixture_inode(sim, "."));
    fixture_assert_mended(sim, FSCK_NAME, "/docs/again: is a second name of a directory");
    assert_int_equal(fixture_digest(sim), digest);
}

FIXTURE_TEST(test_a_name_under_a_wrong_hash_is_moved_to_the_right_one)
{
    const uint64_t digest = fixture_digest(sim);
    put_name(sim, name_key(sim, ".", "elsewhere"), "big", fixture_inode(sim, "big"));
    drop(sim, name_key(sim, ".", "big"));
    fixture_assert_mended(sim, FSCK_NAME, "/big: is not where its hash puts it");
    assert_int_equal(fixture_digest(sim), digest);
}

FIXTURE_TEST(test_a_repeated_or_illegal_name_is_removed)
{
    const uint64_t digest = fixture_digest(sim);
    put_name(sim, name_key(sim, ".", "elsewhere"), "big", fixture_inode(sim, "big"));
    fixture_assert_mended(sim, FSCK_NAME, "/big: is in its directory twice");
    put_name(sim, name_key(sim, ".", "x/y"), "x/y", fixture_inode(sim, "big"));
    fixture_assert_mended(sim, FSCK_NAME, "is not a legal name");
    assert_int_equal(fixture_digest(sim), digest);
}

FIXTURE_TEST(test_a_name_takes_the_type_of_its_inode)
{
    const uint64_t digest = fixture_digest(sim);
    struct inode inode = fixture_inode(sim, "a/b");
    inode.mode = S_IFREG;
    put_name(sim, name_key(sim, "a", "b"), "b", inode);
    fixture_assert_mended(sim, FSCK_NAME, "/a/b: has another type");
    assert_int_equal(fixture_digest(sim), digest);
}

FIXTURE_TEST(test_a_name_of_nothing_is_a_lost_file)
{
    const uint64_t digest = fixture_digest(sim);
    put_name(sim, name_key(sim, "a/b", "ghost"), "ghost", (struct inode){9999, .mode = S_IFREG});
    fixture_assert_mended(sim, FSCK_LOST_INODE, "/a/b/ghost: is lost");
    assert_int_equal(fixture_digest(sim), digest);
}

FIXTURE_TEST(test_a_lost_or_malformed_inode_is_made_again_around_its_content)
{
    const uint64_t file = fixture_inode(sim, "docs/3").ino;
    drop(sim, inode_key(fixture_inode(sim, "docs").ino));
    put(sim, inode_key(file), "junk", 4);
    fixture_assert_mended(sim, FSCK_LOST_INODE, "/docs/3: its owner, mode and times are lost");
    assert_true(fixture_holds(sim, "docs/3", "docs/3"));
    assert_int_equal(fixture_inode(sim, "docs/3").size, 1500);
    assert_int_equal(fixture_inode(sim, "docs/3").mode, S_IFREG | 0600);
}

FIXTURE_TEST(test_a_symbolic_link_without_a_target_becomes_an_empty_file)
{
    drop(sim, key_make(fixture_inode(sim, "link").ino, KEY_DATA, 0));
    fixture_assert_mended(sim, FSCK_LOST_INODE, "/link: has lost its target");
    assert_true(S_ISREG(fixture_inode(sim, "link").mode));
}

FIXTURE_TEST(test_items_that_an_object_cannot_have_are_dropped)
{
    const uint64_t digest = fixture_digest(sim);
    const uint64_t file = fixture_inode(sim, "big").ino;
    const struct key keys[] = {
        key_make(file, KEY_NAME, 5),
        key_make(file, KEY_INODE, 1),
        key_make(file, KEY_KIND_LAST, 0),
        key_make(file, KEY_XATTR, 3),
        key_make(INODE_ROOT, KEY_DATA, 0),
        key_make(0, KEY_DATA, 0),
        inode_orphan_key(file),
        name_key(sim, "a", "malformed"),
    };
    for (size_t i = 0; i < ARRAY_COUNT(keys); i++) {
        put(sim, keys[i], "junk", 4);
        fixture_assert_mended(sim, FSCK_STRAY, "malformed");
        assert_int_equal(fixture_digest(sim), digest);
    }
}

FIXTURE_TEST(test_malformed_attributes_are_dropped_and_the_data_stays)
{
    put(sim, key_make(fixture_inode(sim, "tagged").ino, KEY_XATTR, 0), "junk", 4);
    fixture_assert_mended(sim, FSCK_STRAY, "/tagged: its extended attributes are malformed");
    assert_true(fixture_holds(sim, "tagged", "tagged"));
}

FIXTURE_TEST(test_truncated_data_gets_the_mark_that_frees_it)
{
    struct inode inode = fixture_inode(sim, "big");
    inode.generation++;
    inode.size = inode.blocks = 0;
    fixture_save(sim, &inode);
    fixture_assert_mended(sim, FSCK_MARK, "/big: its truncated data would never be freed");
}

FIXTURE_TEST(test_the_mark_of_no_inode_is_removed)
{
    put(sim, inode_orphan_key(9999), NULL, 0);
    fixture_assert_mended(sim, FSCK_MARK, "inode 9999 is marked");
}

static int unlink_big(const struct fs_call *call, void *context)
{
    (void)context;
    return fs_remove(call, (struct place){INODE_ROOT, name_of("big")}, false);
}

FIXTURE_TEST(test_a_deleted_file_is_no_problem_while_it_is_marked)
{
    const uint64_t ino = fixture_inode(sim, "big").ino;
    const uint64_t value = fixture_value_block(sim, "big", 1);
    assert_int_equal(fixture_call_once(sim, unlink_big, NULL), 0);
    drop(sim, key_make(ino, KEY_DATA, 0));
    struct sim *damaged = sim_clone(sim, SIM_POWER_CUT_KEEP_ALL, 1);
    fixture_ruin(damaged, value);
    fixture_assert_clean(damaged);
    fixture_free(damaged);

    drop(sim, inode_orphan_key(ino));
    fixture_assert_mended(sim, FSCK_NAMELESS, "has no name");
    assert_int_equal(fixture_inode(sim, found_at("lost+found", ino, "")).links, 1);
}

FIXTURE_TEST(test_only_a_deleted_file_may_lack_its_first_attributes)
{
    const struct key third = key_make(fixture_inode(sim, "big").ino, KEY_XATTR, 2);
    put(sim, third, "rest", 4);
    fixture_assert_mended(sim, FSCK_STRAY, "/big: has a malformed or stray item");

    assert_int_equal(fixture_call_once(sim, unlink_big, NULL), 0);
    put(sim, third, "rest", 4);
    fixture_assert_clean(sim);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_each_wrong_count_in_an_inode_is_corrected),
        cmocka_unit_test(test_an_inode_that_has_lost_its_access_control_list_is_told_so),
        cmocka_unit_test(test_a_superblock_that_says_too_old_a_format_is_corrected),
        cmocka_unit_test(test_a_nameless_file_and_directory_go_to_lost_and_found),
        cmocka_unit_test(test_a_file_called_lost_and_found_is_left_alone),
        cmocka_unit_test(test_a_cycle_of_directories_is_cut_and_keeps_its_files),
        cmocka_unit_test(test_a_second_name_of_a_directory_is_removed),
        cmocka_unit_test(test_a_name_under_a_wrong_hash_is_moved_to_the_right_one),
        cmocka_unit_test(test_a_repeated_or_illegal_name_is_removed),
        cmocka_unit_test(test_a_name_takes_the_type_of_its_inode),
        cmocka_unit_test(test_a_name_of_nothing_is_a_lost_file),
        cmocka_unit_test(test_a_lost_or_malformed_inode_is_made_again_around_its_content),
        cmocka_unit_test(test_a_symbolic_link_without_a_target_becomes_an_empty_file),
        cmocka_unit_test(test_items_that_an_object_cannot_have_are_dropped),
        cmocka_unit_test(test_malformed_attributes_are_dropped_and_the_data_stays),
        cmocka_unit_test(test_truncated_data_gets_the_mark_that_frees_it),
        cmocka_unit_test(test_the_mark_of_no_inode_is_removed),
        cmocka_unit_test(test_a_deleted_file_is_no_problem_while_it_is_marked),
        cmocka_unit_test(test_only_a_deleted_file_may_lack_its_first_attributes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
