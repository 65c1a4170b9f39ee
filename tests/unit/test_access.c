/* Permission checks, and the clearing of set-id bits. */
#include "fs/access.h"

#include "tests/unit/testing.h"

#include <sys/stat.h>

enum {
    ME = 1000,
    OTHER = 2000,
    MY_SECOND_GROUP = 30,
    UNKNOWN_GROUP = 40
};

static uint32_t powers;

static enum fs_membership in_group(void *context, uint32_t gid)
{
    (void)context;
    if (gid == UNKNOWN_GROUP)
        return FS_GROUPS_UNKNOWN;
    return gid == MY_SECOND_GROUP ? FS_IN_GROUP : FS_NOT_IN_GROUP;
}

static bool has_power(void *context, enum fs_power power)
{
    (void)context;
    return powers >> power & 1;
}

static const struct fs_identity identity = {.in_group = in_group, .has_power = has_power};
static const struct fs_call call = {.uid = ME, .gid = ME, .identity = &identity};

#define INODE(bits, user, group) (&(struct inode){.mode = (bits), .uid = (user), .gid = (group)})

TEST(test_only_the_first_class_that_fits_the_caller_counts)
{
    powers = 0;
    for (uint32_t mode = 0; mode <= 0777; mode++) {
        const int owner = (mode & 0600) == 0600 ? 0 : -EACCES;
        const int group = (mode & 060) == 060 ? 0 : -EACCES;
        const int other = (mode & 06) == 06 ? 0 : -EACCES;
        const uint32_t wanted = ACCESS_READ | ACCESS_WRITE;
        assert_int_equal(access_check(&call, INODE(mode, ME, ME), wanted), owner);
        assert_int_equal(access_check(&call, INODE(mode, OTHER, ME), wanted), group);
        assert_int_equal(access_check(&call, INODE(mode, OTHER, MY_SECOND_GROUP), wanted), group);
        assert_int_equal(access_check(&call, INODE(mode, OTHER, OTHER), wanted), other);
        assert_int_equal(access_check(&call, INODE(mode, OTHER, UNKNOWN_GROUP), wanted),
                         group ?: other);
    }
    powers = 1 << FS_OVERRIDE_MODES;
    assert_int_equal(access_check(&call, INODE(0, OTHER, OTHER), ACCESS_WRITE), 0);
}

TEST(test_a_sticky_directory_protects_names_and_links_of_others)
{
    const struct inode *shared = INODE(01777, 0, 0);
    const struct inode *theirs = INODE(0666, OTHER, OTHER);
    powers = 1 << FS_OVERRIDE_MODES;
    assert_int_equal(access_check_removal(&call, shared, theirs), -EPERM);
    assert_int_equal(access_check_removal(&call, shared, INODE(0, ME, ME)), 0);
    assert_int_equal(access_check_removal(&call, INODE(01777, ME, ME), theirs), 0);
    assert_int_equal(access_check_follow(&call, shared, theirs), -EACCES);
    assert_int_equal(access_check_follow(&call, shared, INODE(0777, 0, 0)), 0);
    powers = 1 << FS_ACT_AS_OWNER;
    assert_int_equal(access_check_removal(&call, shared, theirs), 0);
    assert_int_equal(access_check_removal(&call, INODE(0755, 0, 0), theirs), -EACCES);
}

TEST(test_a_write_clears_set_id_bits_as_the_kernel_does)
{
    powers = 0;
    assert_int_equal(access_mode_after_write(&call, INODE(06777, ME, ME)), 0777);
    assert_int_equal(access_mode_after_write(&call, INODE(06666, ME, ME)), 02666);
    assert_int_equal(access_mode_after_write(&call, INODE(06666, ME, OTHER)), 0666);
    powers = 1 << FS_KEEP_SETID;
    assert_int_equal(access_mode_after_write(&call, INODE(06777, ME, OTHER)), 06777);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_only_the_first_class_that_fits_the_caller_counts),
        cmocka_unit_test(test_a_sticky_directory_protects_names_and_links_of_others),
        cmocka_unit_test(test_a_write_clears_set_id_bits_as_the_kernel_does),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
